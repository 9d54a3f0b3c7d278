// What the host offers a plugin. In a native test, `alluvium/testing` stands in for it.

export type Level = "debug" | "info" | "warn" | "error";

export interface Host {
  log(level: Level, message: string): void;
  readFile(name: string): Uint8Array;
}

// A module's top level runs while the plugin is built, when there is no host.
let host: Host = {
  log: (level, message) => console[level](message),
  readFile(name) {
    throw new Error(`cannot read \`${name}\` before the plugin is configured. Read it in \`setup\``);
  },
};

export function connect(to: Host): void {
  host = to;
}

/** The bytes of the file that `files:` grants under this name. */
export function readFile(name: string): Uint8Array {
  return host.readFile(name);
}

/** The text of a granted file, which must be UTF-8. */
export function readText(name: string): string {
  const bytes = readFile(name);
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch (cause) {
    throw new Error(`the file \`${name}\` is not UTF-8. Use readFile for its bytes`, { cause });
  }
}

/** Adds a line to the plugin's log. */
export const log: Record<Level, (message: string) => void> = {
  debug: (message) => host.log("debug", String(message)),
  info: (message) => host.log("info", String(message)),
  warn: (message) => host.log("warn", String(message)),
  error: (message) => host.log("error", String(message)),
};
