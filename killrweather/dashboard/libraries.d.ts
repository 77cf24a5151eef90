// The globals of the map's vendored scripts, as far as it uses them. uPlot brings its own declarations.

declare namespace d3 {
  interface Projection {
    scale(scale: number): Projection;
    translate(point: [number, number]): Projection;
  }
  function geoMercator(): Projection;
  function geoPath(projection: Projection, path: Path2D): {
    (geometry: object): void;
    bounds(geometry: object): [[number, number], [number, number]];
  };
}

declare namespace topojson {
  interface Geometry {
    type: string;
    coordinates: unknown[];
  }
  function feature(topology: object, collection: object): { features: { geometry: Geometry }[] };
  function mesh(topology: object, collection: object): { coordinates: unknown[][] };
}
