// The linters are installed beside the toolchain, not in the repository.

import { createRequire } from "node:module";

const require = createRequire(`${process.env.ALLUVIUM_TOOLS}/lint/`);
const globals = ["console", "process", "URL", "TextDecoder", "TextEncoder"];

export default [
  require("@eslint/js").configs.recommended,
  ...require("typescript-eslint").configs.recommended,
  { ignores: ["**/.alluvium/"] },
  {
    languageOptions: { globals: Object.fromEntries(globals.map((name) => [name, "readonly"])) },
    rules: { "eqeqeq": ["error", "smart"], "max-len": ["error", 120] },
  },
];
