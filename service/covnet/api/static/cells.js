// The geometry of a map: each sensor's place on the canvas, and the ground that is nearest to it.

/** The most pixels between neighbours, or a handful of sensors would fill the map with huge dots. */
const WIDEST = 96;

function extent(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return { middle: low / 2 + high / 2, span: high - low };
}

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

/** Fits the sensors into the box, to one scale in x and y. Returns their typical spacing and Voronoi cells. */
export function layOut(sensors, width, height) {
  const across = extent(sensors.map((sensor) => sensor.x));
  const up = extent(sensors.map((sensor) => sensor.y));
  // The spacing that they would have on a grid: n·gap² = (across + gap)(up + gap).
  const [others, sum] = [sensors.length - 1, across.span + up.span];
  const gap = sum ? (sum + Math.sqrt(sum ** 2 + 4 * others * across.span * up.span)) / (2 * others) : 1;
  const zoom = Math.min(width / (across.span + gap), height / (up.span + gap), WIDEST / gap);
  const spacing = gap * zoom;
  const sites = sensors.map(({ x, y }) => ({
    x: width / 2 + (x - across.middle) * zoom,
    y: height / 2 - (y - up.middle) * zoom,
  }));

  // A cell ends at the site's edge, or where it would claim ground far from any sensor.
  const reach = 2 * spacing;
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
      const apart = (other.x - site.x) ** 2 + (other.y - site.y) ** 2;
      if (apart === 0 || apart > 4 * farthest) continue;
      polygon = clip(polygon, site, other);
      farthest = Math.max(...polygon.map(({ x, y }) => (x - site.x) ** 2 + (y - site.y) ** 2));
    }
    const outline = new Path2D();
    polygon.forEach(({ x, y }) => outline.lineTo(x, y));
    outline.closePath();
    return { ...site, outline };
  });
  return { spacing, cells };
}
