// The geometry of a map: each sensor's place on the canvas, and the ground that is nearest to it.

/** The most pixels between neighbours, or a handful of sensors would fill the map with huge dots. */
const WIDEST = 96;

function extent(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return { middle: low / 2 + high / 2, span: high - low };
}

const squaredDistance = (a, b) => (a.x - b.x) ** 2 + (a.y - b.y) ** 2;

/** Sensors that share a place are not each other's neighbours. */
const distanceToNearest = (site, sites) =>
  Math.sqrt(sites.reduce((least, other) => Math.min(least, squaredDistance(site, other) || Infinity), Infinity));

/** What is left of a convex polygon on `site`'s side of the line halfway to `other`. */
function clip(polygon, site, other) {
  const [dx, dy] = [other.x - site.x, other.y - site.y];
  const beyond = ({ x, y }) => (x - site.x - dx / 2) * dx + (y - site.y - dy / 2) * dy;
  return polygon.flatMap((from, i) => {
    const to = polygon[(i + 1) % polygon.length];
    const [a, b] = [beyond(from), beyond(to)];
    const kept = a <= 0 ? [from] : [];
    if (a * b < 0) kept.push({ x: from.x + (a / (a - b)) * (to.x - from.x), y: from.y + (a / (a - b)) * (to.y - from.y) });
    return kept;
  });
}

/** Fits the sensors into the box, to one scale in x and y: their Voronoi cells, and a width for marks. */
export function layOut(sensors, width, height) {
  const across = extent(sensors.map((sensor) => sensor.x));
  const up = extent(sensors.map((sensor) => sensor.y));
  // The spacing that they would have on a grid: n·gap² = (across + gap)(up + gap).
  const [others, sum] = [sensors.length - 1, across.span + up.span];
  const gap = sum ? (sum + Math.sqrt(sum ** 2 + 4 * others * across.span * up.span)) / (2 * others) : 1;
  const zoom = Math.min(width / (across.span + gap), height / (up.span + gap), WIDEST / gap);
  const sites = sensors.map(({ x, y }) => ({
    x: width / 2 + (x - across.middle) * zoom,
    y: height / 2 - (y - up.middle) * zoom,
  }));

  const nearest = sites.map((site) => distanceToNearest(site, sites)).sort((a, b) => a - b);
  const typical = Math.min(gap * zoom, nearest[nearest.length >> 1]);
  const spacing = (typical + gap * zoom) / 2;

  // A cell ends at the map's edge, or far from any sensor. On a grid, an empty place stays empty.
  const regular = nearest.at(-1) < 1.05 * nearest[0] && typical > 0.8 * gap * zoom;
  const reach = regular ? nearest.at(-1) / 2 + 0.25 : 2.5 * gap * zoom;
  const within = (value, middle, half) => Math.max(middle - half, Math.min(middle + half, value));
  const corner = (x, y) => ({
    x: within(x, width / 2, ((across.span + gap) * zoom) / 2),
    y: within(y, height / 2, ((up.span + gap) * zoom) / 2),
  });
  const cells = sites.map((site) => {
    const square = [[-1, -1], [1, -1], [1, 1], [-1, 1]];
    let polygon = square.map(([right, down]) => corner(site.x + right * reach, site.y + down * reach));
    let farthest = 2 * reach ** 2;
    for (const other of sites) {
      const apart = squaredDistance(site, other);
      if (apart === 0 || apart > 4 * farthest) continue;
      polygon = clip(polygon, site, other);
      farthest = Math.max(...polygon.map((point) => squaredDistance(site, point)));
    }
    const outline = new Path2D();
    polygon.forEach(({ x, y }) => outline.lineTo(x, y));
    outline.closePath();
    return { ...site, outline };
  });
  return { spacing, cells };
}
