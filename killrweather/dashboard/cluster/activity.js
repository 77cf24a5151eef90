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
    this.#samples = this.#samples.filter((sample) => sample.time > time - WINDOW && sample.time <= time);
    this.#samples.push({ time, members: new Map(members.map((member) => [member.incarnation, member])) });
    // What a departed member stored within the window still counts, or its loss would look like a dip.
    const everyone = new Set(this.#samples.flatMap((sample) => [...sample.members.keys()]));
    const rates = [...everyone].flatMap((incarnation) => this.of(incarnation).rate ?? []);
    this.history = this.history.filter((point) => point.time > time - HISTORY && point.time < time);
    this.history.push({ time, rate: rates.length ? rates.reduce((sum, rate) => sum + rate) : null });
  }

  /** Readings a second, once there are two samples, and the stations in memory. @param {number} incarnation */
  of(incarnation) {
    const seen = this.#samples.flatMap(({ members }) => members.get(incarnation) ?? []);
    const [first, last] = [seen.at(0), seen.at(-1)];
    const seconds = ((this.#samples.at(-1)?.time ?? 0) - (this.#samples.at(0)?.time ?? 0)) / SECOND;
    const rate = first && last && seconds >= 0.5 ? Math.max(0, last.stored - first.stored) / seconds : undefined;
    return { rate, active: last?.active };
  }
}
