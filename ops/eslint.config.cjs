const js = require("@eslint/js");

const globals = ["Buffer", "console", "process", "setTimeout", "URL"].map((name) => [name, "readonly"]);

module.exports = [js.configs.recommended, { languageOptions: { globals: Object.fromEntries(globals) } }];
