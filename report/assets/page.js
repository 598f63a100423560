// Draws the charts that the page carries and, in the live view, keeps the page up to date.
"use strict";

const POLL_MS = 1000;
const AXIS = {
  automargin: true,
  gridcolor: "#edf0f3",
  zerolinecolor: "#c3ccd5",
  hoverformat: ",.5~r",
  exponentformat: "none",
  separatethousands: true,
  ticklabelstandoff: 3,
  title: { standoff: 8 },
};
const TEMPLATE = {
  layout: {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#36424f" },
    margin: { l: 56, r: 12, t: 30, b: 44 },
    xaxis: AXIS,
    yaxis: AXIS,
    barmode: "relative",
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { namelength: -1 },
  },
};
const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  toImageButtonOptions: { format: "svg" },
};

const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// A figure's note wraps with its width, and so moves the plot away from the title.
const placeToolbar = new ResizeObserver((changes) => {
  for (const { target } of changes) {
    target.style.setProperty("--above", `${(target.querySelector(".plot")?.offsetTop ?? 0) - 10}px`);
  }
});

function draw(plot, chart) {
  let traces = chart.traces;
  placeToolbar.observe(plot.parentNode);
  if (chart.views) {
    const control = plot.parentNode.querySelector("input, select");
    const output = plot.parentNode.querySelector("output");
    control.redraw = () => draw(plot, chart);
    if (output) output.textContent = chart.views.labels[control.value];
    traces = chart.views.traces[control.value].map((trace, at) => overlay(chart.traces[at], trace));
  }
  // A reader's zoom outlasts live updates, but not a change of view.
  const layout = { ...structuredClone(chart.layout), template: TEMPLATE, uirevision: chart.views ? undefined : 1 };
  return Plotly.react(plot, traces.map(toTheEdges), layout, CONFIG).then(spaceTicks);
}

// Over about one decade, plotly labels all nine steps of a logarithmic axis, and the upper ones overlap.
function spaceTicks(plot) {
  const axis = plot.layout.yaxis;
  if (axis?.type !== "log") return plot;
  const decades = axis.range[1] - axis.range[0];
  const dtick = decades < 0.5 ? null : decades < 2.5 ? "D2" : Math.ceil(decades / 7);
  return Plotly.relayout(plot, { "yaxis.dtick": dtick, "yaxis.tickmode": dtick ? "linear" : "auto" });
}

// Controls of a section that offer the same choices move together.
function choose(control) {
  const choices = (one) => one.max ?? one.textContent;
  for (const other of all("input, select", control.closest("section"))) {
    if (choices(other) !== choices(control)) continue;
    other.value = control.value;
    other.redraw?.();
  }
}

// A value holds over its whole interval, the first and the last too. The added points lie off the axis.
function toTheEdges(trace) {
  if (trace.line?.shape !== "hvh" || trace.x) return trace;
  return { ...trace, x0: -1, y: [trace.y[0], ...trace.y, trace.y.at(-1)] };
}

function overlay(base = {}, trace) {
  return { ...base, ...trace, marker: { ...base.marker, ...trace.marker } };
}

async function drawAll(charts) {
  for (const plot of all(".plot")) {
    await draw(plot, charts[plot.dataset.chart]);
    await pause(0); // The page can be read and scrolled while the rest is drawn.
  }
  for (const blocks of all(".paired")) await shareAxes([...blocks.children], charts);
  document.body.dataset.drawn = "true";
}

// Two runs side by side can be compared by eye only if their axes are the same.
async function shareAxes(figures, charts) {
  for (let at = 0; at + 1 < figures.length; at += 2) {
    const pair = figures.slice(at, at + 2).map((figure) => figure.querySelector(".plot"));
    if (pair.some((plot) => !plot || charts[plot.dataset.chart].views)) continue;
    const change = {};
    for (const name of ["xaxis", "yaxis"]) {
      const axes = pair.map((plot) => plot.layout[name]);
      if (axes.some((axis) => axis.type === "category" || axis.title?.text !== axes[0].title?.text)) continue;
      const ends = axes.flatMap((axis) => axis.range);
      change[`${name}.range`] = [Math.min(...ends), Math.max(...ends)];
    }
    const maps = pair.map((plot) => plot.data[0]).filter((trace) => trace.type === "heatmap");
    const zmin = Math.min(...maps.map((map) => map.zmin));
    const zmax = Math.max(...maps.map((map) => map.zmax));
    const colours = maps.length === 2 ? { zmin, zmax } : {};
    for (const plot of pair) await Plotly.update(plot, { ...colours }, structuredClone(change)).then(spaceTicks);
  }
}

function sortBy(heading) {
  const sign = heading.ariaSort === "descending" ? 1 : -1;
  for (const other of heading.parentNode.children) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const order = (a, b) =>
    a.dataset.value && b.dataset.value
      ? a.dataset.value - b.dataset.value
      : a.textContent.localeCompare(b.textContent, "en", { numeric: true });
  const body = heading.closest("table").tBodies[0];
  const at = heading.cellIndex;
  body.append(...[...body.rows].sort((a, b) => sign * order(a.cells[at], b.cells[at])));
}

// Swaps in a new body, keeping the charts that are drawn and what the reader has opened or scrolled.
function replaceBody(html) {
  const page = document.getElementById("page");
  const plots = new Map(all(".plot").map((plot) => [plot.dataset.chart, plot]));
  const kept = new Map(all("[data-keep]").map((node) => [node.dataset.keep, [node.open, node.scrollTop]]));
  page.innerHTML = html;
  for (const fresh of all(".plot")) {
    if (plots.has(fresh.dataset.chart)) fresh.replaceWith(plots.get(fresh.dataset.chart));
    plots.delete(fresh.dataset.chart);
  }
  for (const gone of plots.values()) Plotly.purge(gone);
  for (const node of all("[data-keep]")) {
    if (kept.has(node.dataset.keep)) [node.open, node.scrollTop] = kept.get(node.dataset.keep);
  }
  for (const plot of all(".js-plotly-plot")) Plotly.Plots.resize(plot);
}

async function follow() {
  for (let shown = ""; ; await pause(POLL_MS)) {
    if (document.hidden) continue;
    const state = await fetch(`state.json?shown=${shown}`).then((reply) => reply.json()).catch(() => null);
    document.getElementById("offline").hidden = state !== null;
    if (!state?.html) continue;
    shown = state.version;
    replaceBody(state.html);
    await drawAll(state.charts);
  }
}

document.addEventListener("input", (event) => event.target.closest("section") && choose(event.target));
document.addEventListener("click", (event) => {
  const heading = event.target.closest("th");
  if (heading) sortBy(heading);
});
drawAll(JSON.parse(document.getElementById("charts").textContent)).then(() => {
  if ("live" in document.body.dataset) follow();
});
