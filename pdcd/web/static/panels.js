// The outputs, and the applications that are on.

import { $, VALIDITY, clockOf, fixed, html, listing, pill, scaled, svg, table, update } from "./elements.js";

function show(id, ...children) {
  $(`#${id}`).hidden = !children[0];
  update($(`#${id} > div`), children[0] ? children.filter(Boolean) : []);
}

export function showPanels(summary) {
  const analytics = summary.analytics ?? {};
  $("#problems").hidden = !summary.problems.length;
  update($("#problems"), summary.problems.slice(0, 20).map((problem) => html("li", {}, problem)));
  show("outputs", table(["Output", "ID", "PMUs", "Sent", "Dropped", "Clients"], summary.outputs.map((output) => [
    output.url, output.id, output.pmus.length, output.sent, output.dropped, describeClients(output),
  ])));
  for (const id of ["oscillation", "derived", "state"]) $(`#${id}`).classList.toggle("old", !analytics.ok);
  show("oscillation", ...(analytics.modes ? modes(analytics.modes) : []));
  show("findings", analytics.notices && findings(analytics));
  show("derived", derived(analytics));
  show("state", ...(analytics.state?.voltages ? state(analytics.state) : []));
}

function describeClients(output) {
  if ("spooled" in output) return `${output.spooled} frames wait for the broker`;
  const describe = (client) =>
    client.address + (client.data_on ? "" : " (data off)") + (client.dropped ? ` (lost ${client.dropped})` : "");
  const clients = listing(output.clients.map(describe), 10) || "none";
  return output.data_to?.length ? `${clients}; data to ${listing(output.data_to, 10)}` : clients;
}

function modes({ alarm, latest }) {
  const mode = latest?.credible && latest;
  const largest = mode ? [...mode.shape].sort((a, b) => b.size - a.size).slice(0, 5) : [];
  return [
    html("p", {}, alarm ? pill(`alarm since ${clockOf(alarm.start)}`, "bad") : latest ? pill("no alarm", "good") : pill("not judged", "warn")),
    html("p", {}, mode
      ? `${fixed(mode.frequency, 2)} Hz, damping ${fixed(mode.damping_percent, 1)} %, amplitude ${mode.amplitude.toPrecision(2)}`
      : `The last window ${latest ? "shows no clear mode" : "had no usable data, or no mode in the band"}.`),
    mode && table(["Shape", "Size", "Angle"], largest.map((part) => [part.column, fixed(part.size, 2), fixed(part.angle, 0, "°")])),
  ];
}

function findings({ notices, events }) {
  const calm = events && !events.signals_judged ? "None yet. Events are still learning what is usual." : "None yet.";
  const same = (a, b) => ["type", "start", "name", "signal", "pair", "channel"].every((key) => a[key] === b[key]);
  const newest = notices.filter((notice, place) => notices.findIndex((other) => same(notice, other)) === place);
  const open = (notice) => (notice.state === "interrupted" ? "not known" : pill("lasts", "warn"));
  const ending = (notice) => (notice.end ? clockOf(notice.end) + (notice.cleared === false ? ", not cleared" : "") : "end" in notice ? open(notice) : "");
  const rows = newest.map((notice) => [clockOf(notice.start), ending(notice), notice.text]);
  return rows.length ? table(["Began", "Ended", "What"], rows) : html("p", {}, calm);
}

function derived({ pairs = [], flows = [], controls = [] }) {
  const rows = [
    ...pairs.map((pair) => [pair.name, fixed(pair.angle, 2, "°"), pair.warning ? pill("may slip", "bad") : `${pair.slips} slips`]),
    ...flows.map((flow) => [
      flow.name,
      `${scaled(flow.watts, "W")} ± ${scaled(flow.watts_uncertainty, "W")}`,
      `${scaled(flow.vars, "var")} ± ${scaled(flow.vars_uncertainty, "var")}`,
    ]),
    ...controls.map((control) => [control.name, fixed(control.angle, 2, "°"), fixed(control.frequency, 4, " Hz")]),
  ];
  return rows.length > 0 && table(["Name", "Value", ""], rows.slice(0, 200));
}

function state(own) {
  const sizes = own.voltages.map((bus) => bus.per_unit).filter((size) => size !== null);
  const [low, high] = [Math.min(0.95, ...sizes), Math.max(1.05, ...sizes)];
  const height = (size) => (8 + (80 * (high - size)) / (high - low)).toFixed(1);
  const points = own.voltages.map((bus, place) =>
    svg("circle", {
      class: bus.per_unit === null ? "bad" : bus.stat & VALIDITY ? "warn" : "good", r: 3,
      cx: `${(12 + (87 * place) / own.voltages.length).toFixed(2)}%`, cy: bus.per_unit === null ? 104 : height(bus.per_unit),
    }, svg("title", {}, `bus ${bus.bus}: ${fixed(bus.per_unit, 4)} per unit, ${fixed(bus.angle, 2, "°")}`)));
  const lines = [low, 1, high].flatMap((size) => [
    svg("line", { class: "axis", x1: "11%", x2: "100%", y1: height(size), y2: height(size) }),
    svg("text", { y: height(size), dy: 4 }, size.toFixed(2)),
  ]);
  return [
    html("p", {},
      own.suspect ? pill("contradicts the network", "bad") : pill(`${own.buses - own.unobservable_count} of ${own.buses} buses`, own.unobservable_count || own.doubtful_count ? "warn" : "good"),
      ` ${own.method} on ${own.network}; chi-square ${fixed(own.chi_square, 0)} with ${own.degrees} degrees of freedom;`,
      ` ${own.critical_count} critical measurements`, own.doubtful_count > 0 && `; ${own.doubtful_count} buses are doubtful`),
    html("h3", {}, `Voltage per unit, by bus${own.voltages.length < own.buses ? ` (${own.voltages.length} of them)` : ""}`),
    svg("svg", { role: "img", "aria-label": "Estimated voltages" }, lines, points),
    own.removed.length > 0 && html("p", { class: "bad" }, `Left out as bad data: ${listing(own.removed, 20)}`),
    own.unobservable.length > 0 && html("p", { class: "bad" }, `Unobservable: ${listing(own.unobservable, 60)}`),
  ];
}
