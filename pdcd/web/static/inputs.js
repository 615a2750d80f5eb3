// The totals and the table of inputs.

import { $, fixed, html, pill, update } from "./elements.js";

const ROWS = 50;
const PMUS_IN_ROW = 4;
const HEALTHY_FROM = 0.99; // complete
const GROUPS = [
  ["down", "bad", ["down", "silent", "wrong-clock", "invalid"]],
  ["doubtful", "bad", ["doubtful"]],
  ["late", "bad", ["late"]],
  ["unsynchronised", "sync", ["unsynchronised"]],
  ["with gaps", "warn", ["lossy", "corrupt", "slowed", "gaps", "filled"]],
  ["degraded", "warn", ["off-grid", "skewed", "other-rate", "degraded"]],
  ["healthy", "good", ["healthy"]],
];
const groupOf = (state) => GROUPS.findIndex((group) => group[2].includes(state));
const nameOf = (input) => `${input.id}@${input.name}`;

export class Inputs {
  constructor(charts) {
    Object.assign(this, { charts, past: [], judged: [], rows: ROWS });
    $("#search").oninput = () => this.draw();
    $("#more").onclick = () => this.draw((this.rows += 4 * ROWS));
    $("#inputs tbody").onclick = (event) => {
      const key = event.target.closest("button")?.dataset.key;
      if (key) this.draw(charts.toggle(key));
    };
  }

  show(summary) {
    const now = summary.uptime_seconds;
    this.past = this.past.filter((old) => old.run === summary.run && now - old.time < 60 && old.time < now);
    const recent = this.past.find((old) => now - old.time < 5 + summary.interval);
    this.judged = summary.inputs.map((input) => judge(input, this.past[0], recent));
    this.judged.sort((a, b) => groupOf(a.state) - groupOf(b.state) || (a.complete ?? 1) - (b.complete ?? 1));
    this.past.push({ run: summary.run, time: now, inputs: new Map(summary.inputs.map((i) => [nameOf(i), i])) });
    update($("#totals"), GROUPS.map(([name, tone], group) => {
      const count = this.judged.filter((input) => groupOf(input.state) === group).length;
      return html("div", { class: count ? tone : "faint" }, html("b", {}, count), name);
    }).reverse());
    this.draw();
  }

  draw() {
    const words = $("#search").value.toLowerCase().split(/\s+/);
    const fits = (...texts) => words.every((word) => texts.join(" ").toLowerCase().includes(word));
    const rows = [];
    let found = 0;
    for (const input of this.judged) {
      const own = [input.name, input.id, input.state, GROUPS[groupOf(input.state)]?.[0]];
      const pmus = input.pmus.filter((pmu) => fits(...own, pmu.id, pmu.station));
      if ((pmus.length || fits(...own)) && found++ < this.rows) rows.push(this.row(input, pmus));
    }
    update($("#inputs tbody"), rows.length ? rows : [html("tr", {}, html("td", { colspan: 6 }, "No input matches."))]);
    $("#more").hidden = found <= this.rows;
    $("#more").textContent = `Show more (${found - this.rows} hidden)`;
  }

  row(input, pmus) {
    const buttons = pmus.slice(0, PMUS_IN_ROW).map((pmu) =>
      html("button", { "data-key": pmu.key, "aria-pressed": this.charts.has(pmu.key) }, `${pmu.id} ${pmu.station}`));
    const share = input.complete === null ? NaN : Math.floor(1e4 * input.complete) / 100;
    return html("tr", {},
      html("td", {}, pill(input.state, GROUPS[groupOf(input.state)]?.[1] ?? "warn")),
      html("td", {}, input.name, html("small", {}, ` ID ${input.id}`)),
      html("td", { class: "number" }, fixed(share, 2, " %")),
      html("td", { class: "number" }, duration(input.latency_seconds)),
      html("td", {}, buttons, pmus.length > PMUS_IN_ROW && `and ${pmus.length - PMUS_IN_ROW} more; search for one`),
      html("td", {}, input.problem));
  }
}

function duration(seconds) {
  if (seconds === null) return "–";
  return Math.abs(seconds) < 10 ? fixed(1000 * seconds, 0, " ms") : Math.abs(seconds) < 1e4 ? fixed(seconds, 0, " s") : fixed(seconds / 86400, 1, " days");
}

/** Counters only grow, so two summaries give what happened between them. The first gives all since the start. */
function judge(input, oldest, recent) {
  const since = (old, key) => Math.max(0, input[key] - (old?.inputs.get(nameOf(input))?.[key] ?? 0));
  const [used, lacking] = [since(oldest, "used"), since(oldest, "missing")];
  const [missing, filled, late, invalid, unsynchronised] = ["missing", "filled", "late", "invalid", "unsynchronised"].map((key) => (recent ? since(recent, key) : 0));
  const inTime = used + lacking ? used / (used + lacking) : null;
  const judged = { ...input, complete: input.aligned ? inTime : input.completeness };
  if (input.state !== "ok") return judged;
  if (invalid || unsynchronised) {
    const problem = `${invalid || unsynchronised} frames have just been marked as ${invalid ? "invalid" : "unsynchronised"}`;
    return { ...judged, problem, state: invalid ? "gaps" : "unsynchronised" };
  }
  if (!missing && (judged.complete ?? 1) >= HEALTHY_FROM) return { ...judged, state: "healthy" };
  if (!missing) {
    const problem = input.aligned ? `${lacking} frames missed their slots earlier; none has just now` : "some of its recent frames did not come";
    return { ...judged, problem, state: "gaps" };
  }
  const problem = `${missing} frames have just missed their slots: ${late} came late, ${filled} were filled`;
  return { ...judged, problem, state: late >= missing ? "late" : filled >= missing ? "filled" : "gaps" };
}
