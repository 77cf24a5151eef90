// The API's replies, as far as the dashboard reads them, and the shape of a view.

interface Member {
  incarnation: number;
  address: string;
  http: string;
  status: "up" | "leaving" | "unreachable" | "aside";
  shards: number[];
}

interface Roster {
  node: string;
  coordinator: string | null;
  shardCount: number;
  members: Member[];
}

interface Activity {
  incarnation: number;
  stored: number;
  active: number;
}

type Current = Partial<Record<string, { time: string; value: number }>>;

interface TypeDefinition {
  name: string;
  unit: string;
  kind: "gauge" | "amount" | "counter" | "direction";
}

/** A day, a month or a year of the climate table. */
type ClimateRow = Record<string, number | string | boolean | null | undefined>;

/** A doubted stretch of one series. Its times are inclusive, in epoch milliseconds. */
interface Flag {
  station: string;
  type: string;
  first: number;
  last: number;
  count: number;
  check: string;
  why: string;
}

interface Notes {
  count: number;
  examples: string[];
}

interface Liveness {
  /** The usual seconds between its readings. */
  interval?: number | null;
  silent?: boolean;
  error?: string;
}

interface NetworkStation extends Liveness {
  id: string;
  name?: string | null;
  latitude?: number | null;
  longitude?: number | null;
  shard: number;
  readings: Current;
}

interface Station extends Liveness {
  id: string;
  name?: string | null;
  latitude?: number | null;
  longitude?: number | null;
  elevation?: number | null;
  timezone?: string | null;
  home: string | null;
  shard: number;
  node: string | null;
  lastUpload: { time: string; protocol: string; stored: number; ignored: Notes; refused: Notes } | null;
}

/** A link to another site. */
interface SiteLink {
  url: string;
  sync: "push" | "pull" | "both";
  state: "following" | "copying" | "connecting" | "conflict" | "failing";
  caughtUp: boolean;
  lagSeconds: number;
  lastError: string | null;
  lastErrorAt: string | null;
  conflicts: Record<string, string>;
}

/** What a station's page last read. */
interface StationState {
  station: Station;
  current: Current;
  /** The last readings that are not flagged. */
  checked: Current;
  derived: Current;
}

/** A summary's bucket, with its times in epoch milliseconds. */
interface Bucket {
  start: number;
  end: number;
  mean: number | null;
  min: number;
  max: number;
  sum: number | null;
}

/** What the charts of a station show, in epoch milliseconds. */
interface Period {
  from: number;
  to: number;
  zone: string;
}

/** A station on the map, at its projected position. It has no value if its last reading is too old. */
interface Spot {
  id: string;
  name: string;
  x: number;
  y: number;
  shard: number;
  time?: number;
  value?: number;
  wind?: { speed: number; from: number };
}

/** A colour, and that of text on it. */
interface Shade {
  rgb: number[];
  fill: string;
  ink: string;
}

/** How the map draws its stations. One with no shade is hollow. */
interface Look {
  shade(spot: Spot): Shade | undefined;
  label(spot: Spot): string;
  /** The lines of its tooltip. */
  describe(spot: Spot): string[];
  /** The colour of a value blended between stations, if the type can be. */
  wash?: (value: number) => Shade;
  /** Arrows are drawn even where labels are not. */
  isWind?: boolean;
}

interface View {
  element: HTMLElement;
  /** Applies the URL's options. `signal` aborts when they change, or when the view closes. */
  show(options: URLSearchParams, signal: AbortSignal): void;
}

/** A tab of a station's page. */
interface Section {
  /** They go beside the tabs. */
  controls: HTMLElement[];
  element: HTMLElement;
  /** As a view's. It returns a function that refreshes the section early. */
  show(options: URLSearchParams, signal: AbortSignal): () => void;
}
