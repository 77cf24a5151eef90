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

interface Notes {
  count: number;
  examples: string[];
}

interface Station {
  id: string;
  name?: string | null;
  latitude?: number | null;
  longitude?: number | null;
  elevation?: number | null;
  timezone?: string | null;
  shard: number;
  node: string | null;
  lastSeen: string | null;
  lastUpload: { time: string; protocol: string; stored: number; ignored: Notes; refused: Notes } | null;
  current?: Current;
  error?: string;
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

interface View {
  element: HTMLElement;
  /** Applies the URL's options. `signal` aborts when they change, or when the view closes. */
  show(options: URLSearchParams, signal: AbortSignal): void;
}
