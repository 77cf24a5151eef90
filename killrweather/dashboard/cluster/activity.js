// Turns the members' counts of stored readings into rates.

import { MINUTE, SECOND } from "../lib/format.js";

/** Stations report in rounds and counts spread by gossip, so one second's rate would mostly show the rhythm. */
const WINDOW = 6.5 * SECOND;
export const HISTORY = 2 * MINUTE;

export class Meter {
  /** @type {{time: number, members: Map<number, Activity>}[]} */
  #samples = [];
  /** @type {{time: number, rate: number | null}[]} The whole cluster's; null marks a time that was not watched. */
  history = [];

  /** @param {Activity[]} members @param {number} time */
  add(members, time) {
    this.#samples = this.#samples.filter((sample) => sample.time > time - WINDOW && sample.time < time);
    this.#samples.push({ time, members: new Map(members.map((member) => [member.incarnation, member])) });
    const rates = members.flatMap(({ incarnation }) => this.of(incarnation).rate ?? []);
    this.history = this.history.filter((point) => point.time > time - HISTORY && point.time < time);
    this.history.push({ time, rate: rates.length ? rates.reduce((sum, rate) => sum + rate) : null });
  }

  /** Readings a second, once there are two samples, and the stations in memory. @param {number} incarnation */
  of(incarnation) {
    const seen = this.#samples.flatMap(({ time, members }) => {
      const member = members.get(incarnation);
      return member ? { time, ...member } : [];
    });
    const [first, last] = [seen.at(0), seen.at(-1)];
    const isMeasured = first && last && last.time - first.time >= SECOND / 2;
    const rate = isMeasured ? (Math.max(0, last.stored - first.stored) * SECOND) / (last.time - first.time) : undefined;
    return { rate, active: last?.active };
  }
}
