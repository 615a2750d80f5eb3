// The open alarms, which stand above everything else and in the tab's title.

import { $, clockOf, html, pill, update } from "./elements.js";

const MOST_SHOWN = 8;
const KINDS = { limit: "bad", oscillation: "bad", "out-of-step": "bad", event: "warn", trigger: "warn" };

export function showAlarms(summary) {
  const { alarms = [], alarm_count: count = 0 } = summary.analytics ?? {};
  const shown = alarms.slice(0, MOST_SHOWN);
  const since = (start) => `${start.slice(0, 10) === summary.time?.slice(0, 10) ? "" : `${start.slice(0, 10)} `}${clockOf(start)}`;
  const items = shown.map((alarm) =>
    html("li", {}, pill(alarm.type, KINDS[alarm.type]), " ", html("b", {}, alarm.text), " ",
      html("small", {}, `since ${since(alarm.start)} UTC`), !alarm.has_data && [" ", pill("no data", "warn")]));
  if (count > shown.length) items.push(html("li", {}, `and ${count - shown.length} more; `, html("a", { href: "status" }, "/status"), " lists them all"));
  const isGrave = alarms.some((alarm) => KINDS[alarm.type] === "bad");
  Object.assign($("#alarms"), { hidden: !count, className: isGrave ? "bad" : "warn" });
  update($("#alarms h2"), [document.createTextNode(countInWords(count))]);
  update($("#alarms ul"), items);
}

const countInWords = (count) => `${count} open alarm${count === 1 ? "" : "s"}`;

/** Returns the start of the tab's title, or "" while no alarm is open. */
export function alarmTitle(summary) {
  const { alarms = [], alarm_count: count = 0 } = summary?.analytics ?? {};
  return count ? `(${count}) ALARM: ${alarms[0].text} – ` : "";
}
