/** Options come first, because only then can TypeScript infer the function's state from `setup`. */
export type Arguments<Options, Callback> = [Callback] | [Options, Callback];

export function split<Options extends object, Callback>(
  callee: string,
  args: Arguments<Options, Callback>,
  known: (keyof Options & string)[],
): [Options, Callback] {
  const [options, callback] = args.length === 1 ? [{} as Options, args[0]] : args;
  if (typeof callback !== "function") throw new TypeError(`call ${callee}(function) or ${callee}(options, function)`);
  const unknown = Object.keys(options).find((key) => !known.some((name) => name === key));
  if (unknown) throw new TypeError(`${callee} has no option \`${unknown}\`. It has: ${known.join(", ")}`);
  return [options, callback];
}
