import { rows } from "alluvium";

export default rows((row) => {
  row.name = row.name?.toUpperCase();
  return row;
});
