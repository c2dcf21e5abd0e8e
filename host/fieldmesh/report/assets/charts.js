// Gives every chart one look, and draws the figures of the parts.
"use strict";

const AXIS = {
  gridcolor: "#edf1f6", linecolor: "#cbd5e1", zeroline: false, automargin: true, exponentformat: "e",
  minorloglabels: "complete",
  title: { standoff: 8, font: { size: 12 } },
};

const TEMPLATE = {
  layout: {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#334155" },
    colorway: ["#2563eb", "#d97706", "#0d9488", "#9333ea", "#dc2626", "#64748b", "#65a30d", "#db2777"],
    title: { x: 0, xref: "container", y: 1, yref: "container", yanchor: "top", pad: { t: 6, l: 2 }, font: { size: 14 } },
    margin: { l: 10, r: 10, t: 32, b: 10 },
    legend: { orientation: "h", x: 0, y: 0, yref: "container", yanchor: "bottom" },
    hoverlabel: { namelength: -1 },
    autotypenumbers: "strict", // a node called 007 is not the number 7
    xaxis: AXIS,
    yaxis: AXIS,
  },
};

const TOUCH = matchMedia("(pointer: coarse)").matches;

function draw(element, data, layout) {
  // On a phone, a drag must scroll the page and not zoom the chart under the finger.
  const drag = TOUCH ? { dragmode: false } : {};
  // Only buttons that work offline.
  const buttons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
  const config = { responsive: true, displaylogo: false, modeBarButtons: buttons };
  return Plotly.react(element, data, { ...drag, ...layout, template: TEMPLATE }, config);
}

for (const element of document.querySelectorAll(".figure")) {
  const { data, layout } = JSON.parse(element.firstElementChild.textContent);
  if (layout.height) element.style.height = `${layout.height}px`;
  element.replaceChildren();
  draw(element, data, layout);
}
