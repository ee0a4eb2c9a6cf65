// Turns the still pictures into a viewer: a slider through the slices, windows, and the values under the pointer.
// stack.py packs what this reads. Users' names only ever become text nodes.
"use strict";

const LEVELS = 65535;
const stack = JSON.parse(document.getElementById("stack").textContent);
const [rows, columns] = stack.shape.slice(-2).map((side) => Math.ceil(side / stack.binning));
const isVolume = stack.shape.length === 3;
const slider = document.getElementById("slice");
const readout = document.getElementById("pointer");
const hint = readout.textContent;
let shown = null; // The unpacked slice.
let pointed = null; // The [row, column] under the pointer.
let litRegion = 0; // The label of the region there.

const rounded = (value, digits = 4) => Number(value.toPrecision(digits));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

async function unpack(slice) {
  const packed = Uint8Array.from(atob(slice.data), (character) => character.charCodeAt(0));
  const inflated = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(inflated).arrayBuffer());
  const half = bytes.length / 2;
  const plane = (layer, low, step) => {
    const values = new Float32Array(rows * columns);
    for (let pixel = 0, at = layer * values.length; pixel < values.length; pixel++, at++) {
      values[pixel] = low + step * (256 * bytes[at] + bytes[half + at]);
    }
    return values;
  };
  const steps = slice.low.map((low, layer) => (slice.high[layer] - low) / LEVELS);
  const values = steps.map((step, layer) => plane(layer, slice.low[layer], step));
  return { ...slice, steps, values, labels: plane(steps.length, 0, 1) };
}

// Millimetres from the grid's centre to the middle of a (binned) pixel along an axis.
function position(axis, index, binning) {
  const side = stack.shape.at(axis);
  const middle = (index * binning + Math.min((index + 1) * binning, side)) / 2;
  return (middle - side / 2) * stack.pixelSizes.at(axis);
}

function makeCanvas(panel) {
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  const still = panel.querySelector(".first img");
  canvas.setAttribute("role", "img");
  canvas.setAttribute("aria-label", still.alt);
  still.replaceWith(canvas);
  const point = (event) => {
    const box = canvas.getBoundingClientRect();
    const row = Math.floor(((event.clientY - box.top) / box.height) * rows);
    const column = Math.floor(((event.clientX - box.left) / box.width) * columns);
    pointed = [clamp(row, 0, rows - 1), clamp(column, 0, columns - 1)];
    showValues();
  };
  canvas.addEventListener("pointermove", point);
  canvas.addEventListener("pointerdown", point);
  canvas.addEventListener("pointerleave", (event) => {
    if (event.pointerType === "touch") return;
    pointed = null;
    showValues();
  });
  return canvas;
}

function paint(canvas, fill) {
  const image = new ImageData(columns, rows);
  image.data.fill(255);
  for (let pixel = 0; pixel < rows * columns; pixel++) fill(image.data, 4 * pixel, pixel);
  canvas.getContext("2d").putImageData(image, 0, 0);
}

class Layer {
  constructor(description, index, panel) {
    Object.assign(this, description, { index, panel, canvas: makeCanvas(panel) });
    [this.black, this.white] = this.window;
    this.rgb = this.colour && [1, 3, 5].map((at) => parseInt(this.colour.slice(at, at + 2), 16));
    this.inputs = [...panel.querySelectorAll(".window span")].map((label, end) => {
      const input = Object.assign(document.createElement("input"), { type: "number", step: "any" });
      input.value = label.textContent;
      input.setAttribute("aria-label", `${this.name}: ${end ? "white" : "black"} at`);
      input.addEventListener("change", () => this.setWindow(...this.inputs.map((one) => one.valueAsNumber)));
      label.replaceWith(input);
      return input;
    });
    this.canvas.addEventListener("dblclick", () => this.setWindow(...this.window));
    this.canvas.addEventListener("pointerdown", (event) => this.drag(event));
  }

  // As in medical viewers: sideways sets the window's width, up and down its level.
  drag(start) {
    const [level, width] = [(this.black + this.white) / 2, this.white - this.black];
    const move = (event) => {
      const middle = level + (width * (event.clientY - start.clientY)) / 200;
      const reach = (width / 2) * Math.exp((event.clientX - start.clientX) / 100);
      this.setWindow(middle - reach, middle + reach);
    };
    this.canvas.setPointerCapture(start.pointerId);
    this.canvas.addEventListener("pointermove", move);
    const stop = () => this.canvas.removeEventListener("pointermove", move);
    this.canvas.addEventListener("lostpointercapture", stop, { once: true });
  }

  setWindow(black, white) {
    const isValid = black < white;
    this.inputs.forEach((input) => (input.style.color = isValid ? "" : "#c0392b"));
    if (!isValid) return;
    [this.black, this.white] = [black, white];
    [black, white].forEach((value, end) => (this.inputs[end].value = rounded(value)));
    const ends = document.querySelectorAll(`#bar-${this.index} span`);
    ends.forEach((label, end) => (label.textContent = rounded(end ? white : black, 3)));
    hideSideViews(this.panel, [this]);
    hideSideViews(document.getElementById("overlay"), layers.filter((layer) => layer.rgb || !layer.index));
    this.draw();
    drawOverlay();
  }

  share(pixel, less = 0) {
    return clamp((shown.values[this.index][pixel] - less - this.black) / (this.white - this.black), 0, 1);
  }

  draw() {
    paint(this.canvas, (data, at, pixel) => (data[at] = data[at + 1] = data[at + 2] = 255 * this.share(pixel)));
  }

  // With no more digits than the packing has kept.
  text(pixel) {
    const places = clamp(-Math.ceil(Math.log10(shown.steps[this.index] || 1e-9)), 0, 12);
    return String(rounded(Number(shown.values[this.index][pixel].toFixed(places))));
  }
}

// They are still pictures, to which a colour bar no longer applies once its window has moved.
function hideSideViews(panel, drawn) {
  const hasMoved = drawn.some((layer) => layer.black !== layer.window[0] || layer.white !== layer.window[1]);
  for (const view of panel.querySelectorAll("figure + figure")) view.style.visibility = hasMoved ? "hidden" : "";
}

// As `overlay` in layers.py.
function drawOverlay() {
  const maps = layers.filter((layer) => layer.rgb);
  const labels = shown.labels;
  paint(overlay, (data, at, pixel) => {
    let [red, green, blue, total, coloured] = [0, 0, 0, 0, 0];
    for (const map of maps) {
      const share = map.share(pixel);
      red += share * map.rgb[0];
      green += share * map.rgb[1];
      blue += share * map.rgb[2];
      total += share;
      coloured += map.inGrey * shown.values[map.index][pixel];
    }
    // The region under the pointer lights up.
    const lift = labels[pixel] && labels[pixel] === litRegion ? 70 : 0;
    const grey = 255 * layers[0].share(pixel, coloured) * Math.max(1 - total, 0) + lift;
    total = Math.max(total, 1);
    data[at] = red / total + grey;
    data[at + 1] = green / total + grey;
    data[at + 2] = blue / total + grey;
  });
}

function showRegions(marks) {
  marks.querySelector("path").setAttribute("d", shown.outline);
  marks.querySelectorAll(".place").forEach((place) => place.remove());
  for (const [label, x, y] of shown.places) {
    const place = Object.assign(document.createElement("bdi"), { className: "place" });
    place.textContent = stack.regions[label - 1];
    Object.assign(place.style, { left: `${100 * x}%`, top: `${100 * y}%` });
    marks.append(place);
  }
}

function showValues() {
  const pixel = pointed && pointed[0] * columns + pointed[1];
  const region = pointed ? shown.labels[pixel] : 0;
  for (const layer of layers) layer.panel.querySelector("output").textContent = pointed ? layer.text(pixel) : "";
  if (region !== litRegion) {
    litRegion = region;
    drawOverlay();
  }
  if (!pointed) {
    readout.textContent = hint;
    return;
  }
  const isolated = (name) => `\u2068${name}\u2069`; // So that a right-to-left name does not reorder its numbers.
  const [x, y] = [position(-1, pointed[1], stack.binning), -position(-2, pointed[0], stack.binning)];
  const place = `x ${rounded(x)}, y ${rounded(y)} mm` + (region ? `, region ${isolated(stack.regions[region - 1])}` : "");
  const values = layers.map((layer) => `${isolated(layer.name)} ${layer.text(pixel)} ${layer.unit}`);
  readout.textContent = [place, ...values].join(" · ");
}

function show(slice) {
  shown = slice;
  layers.forEach((layer) => layer.draw());
  drawOverlay();
  document.querySelectorAll(".marks").forEach(showRegions);
  showValues();
  if (!isVolume) return;
  const height = rounded(position(0, slice.index, 1));
  document.getElementById("slice-number").textContent = `${slice.index}, z ${height} mm`;
  for (const caption of document.querySelectorAll(".first + figcaption")) caption.textContent = `slice ${slice.index}`;
}

let overlay, layers;
slider.value = stack.slices.findIndex((slice) => slice.index === (isVolume ? stack.shape[0] >> 1 : 0));
// If the browser cannot unpack a slice, the still pictures stay.
unpack(stack.slices[slider.value]).then((first) => {
  overlay = makeCanvas(document.getElementById("overlay"));
  layers = stack.layers.map((description, index) => new Layer(description, index, document.getElementById(`layer-${index}`)));
  show(first);
  slider.addEventListener("input", async () => {
    const wanted = slider.value;
    const slice = await unpack(stack.slices[wanted]);
    if (slider.value === wanted) show(slice);
  });
  for (const link of document.querySelectorAll("a[data-slice]")) {
    link.addEventListener("click", () => {
      const distances = stack.slices.map((slice) => Math.abs(slice.index - link.dataset.slice));
      slider.value = distances.indexOf(Math.min(...distances));
      slider.dispatchEvent(new Event("input"));
    });
  }
  document.getElementById("controls").hidden = false;
});
