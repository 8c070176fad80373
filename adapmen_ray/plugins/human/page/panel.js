// Everything beside the view. Text from the run only ever goes into textContent.

const HISTORY_STEPS = 80;
const element = (id) => document.getElementById(id);
const brief = (number) => Number(number.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 6 });

function make(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function showActions({ axes, choices, has_student }, last) {
  const players = [["You", "person"], ...(has_student ? [["Student", "student"]] : [])];
  const forAxis = (axis, index) => players.flatMap(([name, key]) => {
    const value = last?.[key]?.[index];
    const fill = make("i");
    if (value !== undefined) {
      const side = axis.buttons[0] === "right" ? -1 : 1;
      const percent = (50 * side * (value - axis.rest)) / Math.max(axis.high - axis.rest, axis.rest - axis.low);
      Object.assign(fill.style, { left: `${50 + Math.min(percent, 0)}%`, width: `${Math.abs(percent)}%` });
    }
    return [
      make("span", {}, `${name}, ${axis.name}`),
      make("div", { className: key === "person" ? "bar you" : "bar" }, fill),
      make("output", { id: `${key}-${index}` }, value?.toFixed(2) ?? "–"),
    ];
  });
  const chosen = ([name, key]) => [
    make("span", {}, name),
    make("output", { id: `${key}-0`, className: "wide" }, choices.find((each) => each.action === last?.[key]?.[0])?.name ?? "–"),
  ];
  element("actions").replaceChildren(...(axes.length ? axes.flatMap(forAxis) : players.flatMap(chosen)));
}

function showGap({ shows_gap }, last) {
  element("gap-section").hidden = !shows_gap;
  const { gap, p } = last ?? {};
  const isKnown = gap !== undefined && p !== null;
  element("gap-bar").className = isKnown && gap > p ? "bar you" : "bar";
  element("gap-fill").style.width = `${isKnown && gap > 0 ? Math.min((50 * gap) / p, 100) : 0}%`;
  element("gap").textContent = p === null
    ? "The student has yet to learn, so your action always runs."
    : "Past the mark, your action runs in place of the student's.";
}

function addToHistory(last) {
  const history = element("history");
  if (!last) return history.replaceChildren();
  history.append(make("i", { className: last.takeover ? "you" : "" }));
  if (history.childElementCount > HISTORY_STEPS) history.firstChild.remove();
}

function showQueue({ has_queue }, queue) {
  element("queue-section").hidden = !has_queue;
  const first = queue.slice(0, 3).map(([actor, urgency]) => `actor ${actor} (urgency ${brief(urgency)})`);
  element("queue").textContent = (first.join(", ") || "Nobody") + (queue.length > 3 ? `, and ${queue.length - 3} more` : "");
}

function showProgress({ steps, label_budget, episodes }, progress) {
  const { env_steps = 0, labels = 0, human_minutes = 0, curve = [] } = progress ?? {};
  const outOf = (count, most) => count.toLocaleString("en") + (most ? ` of ${most.toLocaleString("en")}` : "");
  const counts = episodes
    ? [`${outOf(curve.length, episodes)} episodes`, `${outOf(env_steps)} steps`]
    : [`${outOf(labels, label_budget)} labels`, `${outOf(env_steps, steps)} steps`];
  element("counts").textContent = [...counts, `${human_minutes.toFixed(1)} min`].join(" · ");
  showCurve(curve, steps ?? Math.max(env_steps, 1), episodes ? "Your score in each episode" : "The student's score, driving alone");
}

function showCurve(curve, steps, title) {
  const returns = curve.map(([, value]) => value);
  const [low, high] = [Math.min(0, ...returns), Math.max(0, ...returns)];
  const points = curve.map(([step, value]) => [46 + (326 * step) / steps, 100 - (78 * (value - low)) / (high - low || 1)]);
  const tick = (y, value) => shape("text", { x: 41, y, "text-anchor": "end" }, brief(value));
  element("curve").replaceChildren(
    shape("text", { x: 46, y: 11 }, title),
    shape("path", { d: "M46 18V100H376" }),
    shape("text", { x: 376, y: 114, "text-anchor": "end" }, `${steps.toLocaleString("en")} steps`),
    ...(curve.length ? [tick(26, high), tick(103, low)] : [shape("text", { x: 211, y: 62, "text-anchor": "middle" }, "No point yet")]),
    shape("polyline", { points: points.join(" ") }),
    ...points.map(([cx, cy]) => shape("circle", { cx, cy, r: 3 })),
  );
}
