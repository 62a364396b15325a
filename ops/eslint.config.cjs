const js = require("@eslint/js");
const typescript = require("typescript-eslint");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  { files: ["ops/**"], languageOptions: { globals: globals.node } },
  { files: ["src/api/console/**"], languageOptions: { globals: globals.browser } },
  ...typescript.configs.recommended.map((config) => ({ ...config, files: ["**/*.ts"] })),
];
