// Polls the daemon, and says when what is shown is no longer live.

import { alarmTitle, showAlarms } from "./alarms.js";
import { Charts } from "./charts.js";
import { $, clockOf } from "./elements.js";
import { Inputs } from "./inputs.js";
import { showPanels } from "./panels.js";

const PATIENCE = 4000; // ms
const HIDDEN_TIMERS = 60000; // ms for which a browser may hold up the timers of a hidden tab
const charts = new Charts();
const inputs = new Inputs(charts);
const heard = { at: performance.now(), clock: null, fault: "", summary: null, movedAt: 0, received: 0, tracesAt: 0 };

async function poll(url, take, pause, isWanted) {
  for (;;) {
    try {
      if (isWanted()) {
        // The page's own address may hold a login, which fetch refuses.
        const answer = await fetch(new URL(url(), location.origin + location.pathname), { signal: AbortSignal.timeout(2 * PATIENCE) });
        if (!answer.ok) throw new Error(`pdcd answers ${answer.status} ${answer.statusText}`);
        take(await answer.json());
      }
    } catch (error) {
      heard.fault = error.message;
    }
    await new Promise((resolve) => setTimeout(resolve, pause()));
  }
}

function takeSummary(summary) {
  const isSame = summary.run === heard.summary?.run && summary.uptime_seconds === heard.summary.uptime_seconds;
  if (!isSame) {
    showAlarms(summary);
    charts.follow(summary);
    inputs.show(summary);
    showPanels(summary);
  }
  const received = summary.inputs.reduce((sum, input) => sum + input.received, 0);
  if (received !== heard.received) Object.assign(heard, { received, movedAt: performance.now() });
  Object.assign(heard, { at: performance.now(), clock: new Date().toISOString(), fault: "", summary });
  $("#about").textContent = `pdcd ${summary.version}, ${summary.rate} frames/s`;
  $("#clock").textContent = summary.time ? `${summary.time.slice(0, 10)} ${clockOf(summary.time)} UTC` : "";
  showLink();
}

function takeTraces(answer) {
  charts.take(answer);
  heard.tracesAt = performance.now();
}

function showLink() {
  const { summary } = heard;
  const isOld = (time, more = 0) => performance.now() - time > PATIENCE + more;
  const slack = document.hidden ? HIDDEN_TIMERS : 0;
  const isStale = isOld(heard.at, slack);
  const isFlowing = summary?.ready && !isOld(heard.movedAt, 2000 * summary.interval + slack);
  const [text, tone] = isStale ? ["stale", "bad"] : !summary ? ["connecting", ""] : isFlowing ? ["live", "good"] : ["no data", "bad"];
  Object.assign($("#link"), { textContent: text, className: `pill ${tone}` });
  document.body.classList.toggle("stale", isStale || !summary);
  for (const id of ["#charts", "#phasors"]) $(id).classList.toggle("old", isOld(heard.tracesAt));
  document.title = `${alarmTitle(summary)}pdcd: ${text}`;
  const since = heard.clock ? ` since ${clockOf(heard.clock)} UTC` : "";
  Object.assign($("#stale"), { hidden: !isStale, textContent: `Stale: no news${since}${heard.fault && ` (${heard.fault})`}. Trying again.` });
}

// A hidden tab still asks for the summary, because its title shows the alarms.
poll(() => "page/summary", takeSummary, () => (document.hidden ? 3000 : 1000), () => true);
poll(() => `page/traces?${charts.query()}`, takeTraces, () => 400, () => !document.hidden);
setInterval(showLink, 500);
