// Zoom, move, search and hover. Names reach the page only through textContent.
"use strict";

const tip = document.getElementById("tip");

// Each <title> becomes our own tip, which shows at once and on a touch.
const described = new Map();
for (const title of document.querySelectorAll("svg title")) {
  described.set(title.parentNode, title.textContent);
  title.remove();
}

function showTip(element, x, y) {
  tip.hidden = !element;
  if (!element) return;
  tip.textContent = described.get(element);
  tip.style.left = Math.max(0, Math.min(x + 14, innerWidth - tip.offsetWidth - 20)) + "px";
  tip.style.top = Math.max(0, Math.min(y + 14, innerHeight - tip.offsetHeight - 4)) + "px";
}

// Lines are thin, so the pointer also finds what lies a few pixels away.
function describedNear(x, y) {
  for (const [dx, dy] of [[0, 0], [3, 0], [-3, 0], [0, 3], [0, -3]]) {
    let element = document.elementFromPoint(x + dx, y + dy);
    while (element && !described.has(element)) element = element.parentNode;
    if (element) return element;
  }
  return null;
}

for (const picture of document.querySelectorAll("figure > svg")) {
  const hover = ({ clientX: x, clientY: y, buttons }) => showTip(!buttons && describedNear(x, y), x, y);
  picture.addEventListener("pointermove", hover);
  picture.addEventListener("pointerup", hover);
  picture.addEventListener("pointerleave", (event) => (tip.hidden = event.pointerType !== "touch"));
}

function explore(figure) {
  const picture = figure.querySelector("svg"), drawing = picture.querySelector(".drawing");
  const width = drawing.width.baseVal.value, height = drawing.height.baseVal.value;
  let zoom = 1, left = 0, top = 0;

  const at = (x, y) => new DOMPoint(x, y).matrixTransform(drawing.getScreenCTM().inverse());
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

  function show() {
    left = clamp(left, 0, width - width / zoom);
    top = clamp(top, 0, height - height / zoom);
    drawing.setAttribute("viewBox", `${left} ${top} ${width / zoom} ${height / zoom}`);
    drawing.style.setProperty("--shrink", 1 / zoom);
  }

  function zoomBy(factor, { x, y } = { x: left + width / zoom / 2, y: top + height / zoom / 2 }) {
    const next = clamp(zoom * factor, 1, 200);
    left = x - ((x - left) * zoom) / next;
    top = y - ((y - top) * zoom) / next;
    zoom = next;
    show();
  }

  function find(wanted) {
    const inside = [...described].filter(([element]) => drawing.contains(element));
    const names = (text) => text.toLowerCase().split("\n").map((line) => line.split(":")[0]);
    const exact = (text) => names(text).some((n) => n === wanted || n === "bus " + wanted || n.endsWith("." + wanted));
    const match = inside.find(([, text]) => exact(text)) || inside.find(([, text]) => names(text)[0].includes(wanted));
    figure.querySelector("output").textContent = match ? "" : "Not found";
    if (!match) return;
    const middle = () => {
      const box = match[0].getBoundingClientRect();
      return [box.x + box.width / 2, box.y + box.height / 2];
    };
    const { x, y } = at(...middle());
    zoom = Math.max(zoom, clamp(Math.sqrt(inside.length) / 8, 2, 20));
    left = x - width / zoom / 2;
    top = y - height / zoom / 2;
    show();
    figure.scrollIntoView({ block: "nearest" });
    showTip(match[0], ...middle());
  }

  picture.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoomBy(Math.exp(-clamp(event.deltaY, -60, 60) / 150), at(event.clientX, event.clientY));
  }, { passive: false });
  picture.addEventListener("dblclick", (event) => zoomBy(2, at(event.clientX, event.clientY)));
  picture.addEventListener("pointermove", (event) => {
    if (event.buttons !== 1) return;
    const scale = drawing.getScreenCTM().a;
    left -= event.movementX / scale;
    top -= event.movementY / scale;
    show();
  });
  for (const button of figure.querySelectorAll("[data-zoom]")) {
    button.addEventListener("click", () => zoomBy(Number(button.dataset.zoom)));
  }
  figure.querySelector("form").addEventListener("submit", (event) => {
    event.preventDefault();
    const wanted = figure.querySelector("input").value.trim().toLowerCase();
    if (wanted) find(wanted);
  });
}

document.querySelectorAll("#diagram").forEach(explore);

// Paper has nothing to click, so it gets what is folded, except the longest lists.
addEventListener("beforeprint", () => {
  for (const details of document.querySelectorAll("details:not(.long)")) details.open = true;
});
