// The map over time and each node's series. The data comes from Timeline.explorer.
// Plotly reads markup, so it is given `labels`; `names` go only into textContent.
"use strict";

// The live page calls it again with newer data, and the reader's choices are kept.
let explored = null;

function explore(data) {
  const byId = (id) => document.getElementById(id);
  const measure = byId("measure"); // null unless there are several quantities
  const run = [data, ...data.others][measure?.selectedIndex ?? 0];
  const [map, series, slider, choice, play, rescale] = ["map", "series", "epoch", "node", "play", "rescale"].map(byId);
  const [BLUE, RED, AMBER, GREY] = ["#2563eb", "#dc2626", "#d97706", "#64748b"];
  const SETTLED = 0;
  const shade = byId("shade"); // null unless the estimates are of a field with positions
  const SHADE_CELLS = 48; // along each side
  const PLAY_MS = 20000; // for a long run; a short one takes its time over each epoch

  const unpack = (text, Kind) => new Kind(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const [reading, estimate, central, deviation] = [run.reading, run.estimate, run.central, run.deviation]
    .map((t) => unpack(t, Float32Array));
  const [status, alarm] = [run.status, run.alarm].map((t) => unpack(t, Int8Array));
  const nodes = [...run.names.keys()];
  const moments = [...run.epochs.keys()];
  const cell = (moment, node) => moment * nodes.length + node;
  const short = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(5))) : "none");
  const across = run.byTime ? run.times : run.epochs;
  let { node: chosen, epoch: now } = run.start;
  const before = explored?.();
  if (before?.playing) return;
  if (before) {
    if (run.names.includes(before.name)) chosen = run.names.indexOf(before.name);
    if (!before.latest) now = Math.max(0, run.epochs.findLastIndex((epoch) => epoch <= before.epoch));
  }

  // The scale leaves out the extremes, so that one wild sensor does not wash out the field.
  function colourRange(from, to) {
    const bulk = (grid, share, keep) => {
      const values = grid.subarray(from, to).filter((v, i) => Number.isFinite(v) && keep(from + i)).sort();
      const cut = Math.floor(values.length * share);
      return values.length ? [values[cut], values[values.length - 1 - cut]] : [];
    };
    const ends = [
      ...bulk(estimate, 0.01, (at) => status[at] === SETTLED),
      ...bulk(reading, 0.125, (at) => !alarm[at]),
    ];
    if (!ends.length) return [0, 1];
    const [low, high] = [Math.min(...ends), Math.max(...ends)];
    const least = Math.abs(high) * 1e-3 || 1;
    return high - low > least ? [low, high] : [low - least, high + least];
  }
  const wholeRange = colourRange(0, estimate.length);

  function describe(at, quantity) {
    const words = [`reading ${short(reading[at])}`];
    words.push(status[at] < 0 ? "no result" : `${quantity} ${short(estimate[at])}`);
    if (status[at] === SETTLED && Number.isFinite(deviation[at])) {
      words.push(`deviation ${Number(deviation[at].toPrecision(2))}`);
    }
    if (Number.isFinite(central[at])) words.push(`central ${short(central[at])}`);
    if (status[at] > 0) words.push(`unsettled: ${run.reasons[status[at]] ?? "cause unknown"}`);
    if (alarm[at]) words.push("alarm raised");
    return words;
  }

  const linkEnds = (axis) => run.links.flatMap(([one, other]) => [axis[one], axis[other], null]);
  const links = {
    x: linkEnds(run.x), y: linkEnds(run.y), mode: "lines", hoverinfo: "skip", line: { color: "#e2e8f0", width: 1 },
  };

  // The settled estimates, blended by nearness over about half the distance between neighbours.
  function shading() {
    const known = nodes.filter((node) => status[cell(now, node)] === SETTLED && Number.isFinite(estimate[cell(now, node)]));
    if (!shade?.checked || known.length < 2) return [];
    const [xs, ys] = [run.x, run.y].map(padded).map(([low, high]) =>
      Array.from({ length: SHADE_CELLS }, (_, k) => low + ((high - low) * (k + 0.5)) / SHADE_CELLS));
    const blur = (0.3 * (xs.at(-1) - xs[0]) * (ys.at(-1) - ys[0])) / nodes.length;
    const z = ys.map((y) => xs.map((x) => {
      let [total, weights] = [0, 0];
      for (const node of known) {
        const nearness = blur / ((x - run.x[node]) ** 2 + (y - run.y[node]) ** 2 + blur);
        const weight = nearness * nearness * nearness;
        total += weight * estimate[cell(now, node)];
        weights += weight;
      }
      return total / weights;
    }));
    return [{ name: "field", type: "heatmap", x: xs, y: ys, z, zsmooth: "best", coloraxis: "coloraxis", opacity: 0.7, hoverinfo: "skip" }];
  }

  function drawMap() {
    const at = (node) => cell(now, node);
    const size = Math.max(5, Math.min(28, (0.3 * Math.min(map.clientWidth, 520)) / Math.sqrt(nodes.length)));
    const layer = (name, keep, marker, values) => {
      const kept = nodes.filter((node) => keep(at(node), node));
      const colour = values ? { color: kept.map((node) => values[at(node)]), coloraxis: "coloraxis" } : {};
      return {
        name, x: kept.map((node) => run.x[node]), y: kept.map((node) => run.y[node]),
        mode: "markers", hoverinfo: "skip", marker: { ...marker, ...colour },
      };
    };
    const outline = (symbol, color, grow, width) => ({ symbol, color, size: size + grow, line: { width } });
    const answered = (i) => status[i] >= 0 && Number.isFinite(estimate[i]);
    const targets = {
      x: run.x, y: run.y, mode: nodes.length <= 80 ? "markers+text" : "markers",
      text: run.labels, textposition: "top center", textfont: { size: 10, color: shade?.checked ? "#0f172a" : GREY }, cliponaxis: false,
      hovertext: nodes.map((n) => [`<b>${run.labels[n]}</b>`, ...describe(at(n), run.quantityLabel)].join("<br>")),
      hoverinfo: "text", hoverlabel: { bgcolor: "#fff" }, marker: { size, color: "rgba(0,0,0,0)" },
    };
    const [cmin, cmax] = rescale.checked ? colourRange(cell(now, 0), cell(now + 1, 0)) : wholeRange;
    const axis = { visible: run.placed, showgrid: false, ticksuffix: " m", tickfont: { size: 10, color: GREY } };
    const field = shading();
    return draw(map, [
      ...field,
      field.length ? { ...links, line: { color: "rgba(255,255,255,.14)", width: 1 } } : links,
      layer("chosen", (i, node) => node === chosen, { size: size + 18, color: "rgba(37,99,235,.16)" }),
      layer("estimate", answered, { size, line: { width: field.length && size > 9 ? 1.5 : 0, color: "#fff" } }, estimate),
      // A settled node with no value is one that the task asks for none.
      layer("no result", (i) => !answered(i) && status[i] !== SETTLED, { symbol: "x-thin", size: size * 0.7, line: { width: 2, color: GREY } }),
      layer("reading", (i) => Number.isFinite(reading[i]), { size: size * 0.48, line: { width: size > 9 ? 1 : 0, color: "#fff" } }, reading),
      layer("unsettled", (i) => status[i] > 0, outline("diamond-open", AMBER, size / 5, size > 9 ? 1.5 : 0.6)),
      layer("alarm", (i) => alarm[i], outline("circle-open", RED, 7, 3)),
      targets,
    ], {
      showlegend: false, uirevision: "keep the zoom", hovermode: "closest", margin: { t: 16 },
      xaxis: { ...axis, range: padded(run.x) }, yaxis: { ...axis, range: padded(run.y), scaleanchor: "x" },
      coloraxis: { cmin, cmax, colorscale: "Viridis", colorbar: { thickness: 10, outlinewidth: 0, xpad: 4 } },
    });
  }

  // Fixed ranges keep the map still while rings come and go.
  function padded(values) {
    const span = (axis) => Math.max(...axis) - Math.min(...axis);
    const room = 0.08 * Math.max(span(run.x), span(run.y)) || 1;
    return [Math.min(...values) - room, Math.max(...values) + room];
  }

  const cursor = () => [{
    type: "line", x0: across[now], x1: across[now], yref: "paper", y0: 0, y1: 1,
    layer: "below", line: { color: "#94a3b8", width: 1 },
  }];

  function drawSeries() {
    const dense = moments.length > 150;
    const line = (name, values, keep, style) => ({
      name, x: across, yhoverformat: ".5~g", ...style,
      y: moments.map((m) => cell(m, chosen)).map((i) => (keep(i) && Number.isFinite(values[i]) ? values[i] : null)),
    });
    const dots = (color, size, symbol) => ({ mode: "markers", marker: { color, size: dense ? size * 0.6 : size, symbol } });
    const always = () => true;
    const edge = (name, sign, style) => line(
      name, Object.fromEntries(moments.map((m) => cell(m, chosen)).map((i) => [i, estimate[i] + 2 * sign * deviation[i]])),
      (i) => status[i] === SETTLED, { mode: "lines", line: { width: 0 }, hoverinfo: "skip", connectgaps: true, ...style },
    );
    const traces = [
      edge("lower edge", -1, { showlegend: false }),
      edge("two deviations", 1, { fill: "tonexty", fillcolor: "rgba(37,99,235,.16)" }),
      line("central", central, always, { mode: "lines", line: { color: "#bfd3fa", width: dense ? 4 : 7 } }),
      line("reading", reading, always, dots("#334155", 5, "circle")),
      line(run.quantityLabel, estimate, (i) => status[i] === SETTLED, {
        mode: "lines+markers", line: { color: BLUE, width: 1.5 }, marker: { size: dense ? 1.5 : 4 },
      }),
      line("unsettled", estimate, (i) => status[i] > 0, dots(AMBER, 9, "diamond-open")),
      line("alarm", reading, (i) => alarm[i], { ...dots(RED, 11, "circle-open"), hoverinfo: "skip" }),
    ];
    const few = run.epochs.at(-1) - run.epochs[0] < 8;
    return draw(series, traces.filter((trace) => trace.y.some((value) => value !== null)), {
      showlegend: true, hovermode: "x unified", shapes: cursor(), margin: { t: 16 },
      uirevision: `${measure?.value} ${run.names[chosen]}`,
      xaxis: run.byTime ? { type: "date" } : { title: { text: "epoch" }, tickformat: "d", ...(few ? { dtick: 1 } : {}) },
    });
  }

  function caption() {
    const time = run.times[now];
    byId("when").textContent = `epoch ${run.epochs[now]}${time ? ` · ${time}` : ""}`;
    const words = describe(cell(now, chosen), run.quantity).join(", ");
    const of = measure ? `, ${measure.value}` : "";
    byId("state").textContent = `Node ${run.names[chosen]} in epoch ${run.epochs[now]}${of}: ${words}.`;
  }

  function showEpoch(moment) {
    slider.value = now = moment;
    caption();
    drawMap();
    Plotly.relayout(series, { shapes: cursor() });
  }

  function showNode(node) {
    choice.value = chosen = node;
    caption();
    drawMap();
    drawSeries();
  }

  let timer = null;
  function pause() {
    clearTimeout(timer);
    timer = null;
    play.textContent = "Play";
  }

  function advance() {
    const pauseMs = Math.max(60, Math.min(400, PLAY_MS / moments.length));
    const last = moments.length - 1;
    showEpoch(now === last ? 0 : Math.min(last, now + Math.ceil((pauseMs * last) / PLAY_MS)));
    if (now === last) return pause();
    play.textContent = "Pause";
    timer = setTimeout(advance, pauseMs);
  }

  // Refilling the list would close it under the reader's hand.
  choice.length = nodes.length;
  for (const node of nodes) {
    const count = run.alarmCounts[node];
    const textContent = run.names[node] + (count ? ` (${count} alarm${count > 1 ? "s" : ""})` : "");
    Object.assign(choice.options[node], { textContent, value: node });
  }
  slider.max = moments.length - 1;
  slider.value = now;
  slider.disabled = play.disabled = moments.length < 2;
  showNode(chosen);

  slider.oninput = () => { pause(); showEpoch(Number(slider.value)); };
  choice.onchange = () => showNode(Number(choice.value));
  rescale.onchange = drawMap;
  if (measure) measure.onchange = () => { pause(); explore(data); };
  if (shade) shade.onchange = drawMap;
  play.onclick = () => (timer === null ? advance() : pause());
  for (const chart of [map, series]) chart.removeAllListeners("plotly_click");
  map.on("plotly_click", ({ points }) => showNode(points[0].pointIndex));
  series.on("plotly_click", ({ points }) => { pause(); showEpoch(points[0].pointIndex); });
  explored = () => ({
    name: run.names[chosen], epoch: run.epochs[now], latest: now === moments.length - 1, playing: timer !== null,
  });
}

explore(JSON.parse(document.getElementById("explorer-data").textContent));
