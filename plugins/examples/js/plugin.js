// Splits a page's URL into its host, its path and the campaign parameters of its query.

import { reject, rows } from "alluvium";

export default rows(
  {
    columns: ({ column = "url" }) => [column],
    types: { host: "string", path: "string", campaign: "map<string,string>" },
  },
  (row, { column = "url", prefix = "utm_" }) => {
    if (row[column] == null) return row;
    const url = parse(row[column]);
    row.host = url.hostname;
    row.path = url.pathname;
    row.campaign = new Map([...url.searchParams].filter(([key]) => key.startsWith(prefix)));
    return row;
  },
);

/** @param {string} text */
function parse(text) {
  try {
    return new URL(text);
  } catch {
    throw reject(`\`${text}\` is not a URL`);
  }
}
