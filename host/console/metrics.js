// A dataset's metrics, and what is worked out from them.

import { get, url } from "./api.js";

/** @import { Metrics, Point } from "./types.js" */

// Files arrive in bursts, so one sample says little. Five are ten seconds.
const AVERAGED_SAMPLES = 5;

/**
 * @param {string} name
 * @param {number} samples how many of the newest to fetch
 * @returns {Promise<Metrics>}
 */
export function getMetrics(name, samples) {
  return get(url`datasets/${name}/metrics?samples=${samples}`);
}

/**
 * @param {Metrics} metrics
 * @returns {Point[]}
 */
export function throughputSeries({ samples }) {
  return samples.map((sample, index) => {
    const recent = samples.slice(Math.max(0, index + 1 - AVERAGED_SAMPLES), index + 1);
    const sum = recent.reduce((total, each) => total + each.records_per_second, 0);
    return { time: Date.parse(sample.at), value: sum / recent.length };
  });
}

/** @param {Metrics} metrics */
export function throughput(metrics) {
  return throughputSeries(metrics).at(-1)?.value ?? 0;
}

/**
 * @param {Metrics} metrics
 * @returns {Point[]}
 */
export function lagSeries({ samples }) {
  return samples.map((sample) => ({ time: Date.parse(sample.at), value: sample.lag }));
}
