// Coordinates arrive as whole numbers from 0 to 1000 along each axis.
const dimension = data.low.length;
const planes = dimension === 3 ? [[0, 1], [0, 2]] : [dimension === 2 ? [0, 1] : [0]];
const margin = { left: 64, right: 30, top: 14, bottom: 44 };
const digits = data.span.map((span) => Math.min(Math.max(2 - Math.floor(Math.log10(span)), 0), 20));
const value = (axis, at) => +(data.low[axis] + (data.span[axis] * at) / 1000).toFixed(digits[axis]);
let chosen = 0;

function makeView([across, up]) {
  const canvas = document.createElement("canvas");
  const ratio = up === undefined ? 0.25 : Math.min(Math.max(data.span[up] / data.span[across], 0.2), 1.5);
  const width = Math.min(planes.length > 1 ? 340 : 780, 460 / ratio), height = width * ratio;
  const outer = width + margin.left + margin.right;
  canvas.width = 2 * outer;
  canvas.height = 2 * (height + margin.top + margin.bottom);
  canvas.style.cssText = `width:${outer}px;max-width:100%;cursor:crosshair;background:#fff`;
  canvas.tabIndex = 0;
  root.querySelector(".views").append(canvas);
  const pen = canvas.getContext("2d");
  pen.scale(2, 2);
  const pixel = (point) => [
    margin.left + (width * point[across]) / 1000,
    margin.top + height * (1 - (up === undefined ? 0 : point[up] / 1000)),
  ];

  function choose(x, y) {
    const distances = data.places.map(pixel).map(([a, b]) => Math.hypot(a - x, up === undefined ? 0 : b - y));
    chosen = distances.indexOf(Math.min(...distances));
    drawAll();
  }
  for (const type of ["pointermove", "pointerdown"]) {
    canvas.addEventListener(type, (event) => {
      const box = canvas.getBoundingClientRect(), zoom = outer / box.width;
      choose((event.clientX - box.left) * zoom, (event.clientY - box.top) * zoom);
    });
  }
  canvas.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!move) return;
    event.preventDefault();
    const [x, y] = pixel(data.places[chosen]);
    choose(x + 25 * move[0], y + 25 * move[1]);
  });

  function cloud(points, colour, alpha, radius) {
    pen.fillStyle = colour;
    pen.globalAlpha = up === undefined ? 0.55 : alpha;
    if (up === undefined) {
      const counts = new Array(40).fill(0);
      for (const [at] of points) counts[Math.min(Math.floor(at / 25), 39)] += 1 / points.length;
      counts.forEach((share, bin) => {
        const bar = height * Math.min(3 * share, 1);
        pen.fillRect(margin.left + (bin * width) / 40, margin.top + height - bar, width / 40 - 1, bar);
      });
    } else {
      for (const point of points) {
        pen.beginPath();
        pen.arc(...pixel(point), radius, 0, 2 * Math.PI);
        pen.fill();
      }
    }
    pen.globalAlpha = 1;
  }

  return function draw() {
    pen.clearRect(0, 0, canvas.width, canvas.height);
    cloud(data.dots, data.colours.dot, 0.35, 1.3);
    cloud(data.draws[chosen], data.colours.end, 0.45, 3.5);
    Object.assign(pen, { strokeStyle: data.colours.start, lineWidth: 3 });
    pen.beginPath();
    pen.arc(...pixel(data.places[chosen]), 7, 0, 2 * Math.PI);
    pen.stroke();
    Object.assign(pen, { fillStyle: "#1c2430", font: "12px sans-serif", textAlign: "center" });
    for (const at of [0, 500, 1000]) {
      pen.fillText(value(across, at), margin.left + (width * at) / 1000, margin.top + height + 20);
      if (up !== undefined) pen.fillText(value(up, at), 40, margin.top + height * (1 - at / 1000) + 4);
    }
    pen.fillText(data.labels[across], margin.left + width / 2, margin.top + height + 38);
    pen.save();
    pen.translate(12, margin.top + height / 2);
    pen.rotate(-Math.PI / 2);
    pen.fillText(up === undefined ? "share of particles" : data.labels[up], 0, 0);
    pen.restore();
  };
}

const views = planes.map(makeView);
function drawAll() {
  views.forEach((draw) => draw());
  const place = data.places[chosen].map((at, axis) => `${data.labels[axis]} = ${value(axis, at)}`);
  root.querySelector(".place").textContent = `From ${place.join(", ")}`;
}
drawAll();
