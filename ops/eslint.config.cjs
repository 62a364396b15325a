const js = require("@eslint/js");
const typescript = require("typescript-eslint");

const globals = ["Buffer", "console", "process", "setTimeout", "URL"].map((name) => [name, "readonly"]);

module.exports = [
  js.configs.recommended,
  { languageOptions: { globals: Object.fromEntries(globals) } },
  ...typescript.configs.recommended.map((config) => ({ ...config, files: ["**/*.ts"] })),
];
