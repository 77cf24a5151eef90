// Run from the repository's root, since ESLint does not look above its working folder.

import js from "@eslint/js";
import globals from "globals";

const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({
  property,
  message: "Users' text must stay text: build elements with lib/dom.js.",
}));

export default [
  js.configs.recommended,
  {
    rules: {
      eqeqeq: "error",
      "no-var": "error",
      "prefer-const": "error",
      "no-restricted-properties": ["error", ...markup],
    },
  },
  { files: ["killrweather/dashboard/**"], languageOptions: { globals: { ...globals.browser, uPlot: "readonly" } } },
  { files: ["dashboard-tests/**"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
