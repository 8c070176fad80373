// The connection and the pace. Each frame is answered once, after it has been on the screen.

const PACES = [1, 0.5, 0.25];
const GET_READY_MS = 1000;
const GO_MS = 300; // A key that went down during "Get ready" counts only if it is still down after this.
const WAIT_MS = 250;
const IDLE_MS = 8000;
const RETRY_MS = 1000;
const BUSY = 4409;
const GAMEPAD_START = 9;

const state = { link: "connecting", hello: null, status: null, frame: null, pace: 0, isGettingReady: false, isStalled: false };
let socket, input, answerTimer, stallTimer, noticeTimer;
let newestFrame = null, nextAnswerAt = 0, untouchedMs = 0, wasPadStartDown = false;

function connect() {
  socket = new WebSocket(`ws://${location.host}/socket${location.search}`);
  socket.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    ({ hello: onHello, status: onStatus, frame: onFrame })[message.type](message);
  };
  socket.onclose = ({ code }) => {
    clearTimeout(answerTimer);
    Object.assign(state, { link: code === BUSY ? "busy" : "lost" });
    newestFrame = null;
    if (!isOver()) setTimeout(connect, RETRY_MS);
    showState();
  };
}

function send(message) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(message));
}

function isOver() {
  return state.status?.finished || state.status?.paused === "stopped";
}

function isRunning() {
  return state.link === "open" && state.status && !state.status.paused && !state.status.finished;
}

function period() {
  return 1000 / (state.hello.frames_per_second * PACES[state.pace]);
}

function onHello(hello) {
  Object.assign(state, { link: "open", hello, status: null });
  input = new Input(hello);
  element("title").textContent = `${hello.env} · ${hello.method}`;
  element("goal").textContent = `The task: ${hello.task || NO_TASK}`;
  element("finish").textContent = hello.has_student ? "Finish, and test the student" : "Finish the recording";
  element("keys").textContent = keyHelp(hello);
  element("discard").hidden = !hello.has_student;
  showActions(hello, null);
  showGap(hello, null);
}

function onStatus(status) {
  const before = state.status;
  state.status = status;
  if (before && status.discarded && status.discarded[0] !== before.discarded?.[0]) {
    const count = status.discarded[1];
    showNotice(count ? `Discarded ${count} label${count > 1 ? "s" : ""}.` : "Too late: those labels are stored.");
  }
  if (!isRunning()) clearTimeout(answerTimer);
  if (before?.paused && !status.paused) untouchedMs = 0;
  showQueue(state.hello, status.queue);
  showProgress(state.hello, status.progress);
  showState();
}

async function onFrame(frame) {
  newestFrame = frame;
  clearTimeout(answerTimer);
  const picture = Object.assign(new Image(), { src: frame.image });
  await picture.decode();
  // A hidden tab gets no animation frames, so it answers nothing that nobody saw.
  await new Promise(requestAnimationFrame);
  if (frame !== newestFrame) return;
  draw(frame, picture);
  if (!isRunning()) return;
  const now = performance.now();
  if (frame.new) return waitUntil(now + GET_READY_MS, () => go(frame));
  waitUntil(Math.max(nextAnswerAt + period(), now + period() / 3), () => answer(frame));
}

function go(frame) {
  input.tapped.clear();
  showState((state.isGettingReady = false));
  waitUntil(performance.now() + GO_MS, () => answer(frame));
}

function draw(frame, picture) {
  const view = element("view");
  if (view.width !== picture.width || view.height !== picture.height) Object.assign(view, { width: picture.width, height: picture.height });
  view.classList.toggle("pixels", frame.image.startsWith("data:image/png"));
  view.getContext("2d").drawImage(picture, 0, 0);
  Object.assign(view.dataset, { frame: frame.id, step: frame.step });
  if (frame.step !== state.frame?.step || !frame.last) addToHistory(frame.last);
  if (frame.new) input.smoothed.fill(0);
  Object.assign(state, { frame, isGettingReady: frame.new, isStalled: false });
  clearTimeout(stallTimer);
  showActions(state.hello, frame.last);
  showGap(state.hello, frame.last);
  showState();
}

function waitUntil(time, then) {
  nextAnswerAt = time;
  const left = time - performance.now();
  answerTimer = setTimeout(() => {
    if (left <= WAIT_MS) return then();
    send({ type: "wait" });
    waitUntil(time, then);
  }, Math.min(left, WAIT_MS));
}

function answer(frame) {
  if (!document.hasFocus()) return send({ type: "pause", reason: "focus" });
  const { action, touched } = input.read();
  const onlyWatches = frame.mode === "watch" && !touched;
  if (!onlyWatches && (action === null || (frame.mode === "help" && frame.new && !touched))) {
    if (action === null) showNotice("Waiting for a key: this environment has no way to do nothing.");
    send({ type: "wait" });
    return waitUntil(performance.now() + 40, () => answer(frame));
  }
  untouchedMs = touched || onlyWatches ? 0 : untouchedMs + period();
  if (untouchedMs > IDLE_MS) return send({ type: "pause", reason: "idle" });
  send({ type: "act", frame: frame.id, action: onlyWatches ? null : action, touched });
  stallTimer = setTimeout(() => showState(Object.assign(state, { isStalled: true })), 500);
}

function cover() {
  const { link, status, frame, hello } = state;
  if (status?.result) return ["That is all", status.result];
  if (status?.finished) return link === "open" ? FINISHING[hello.has_student ? "train" : "record"] : PAUSES.stopped;
  if (isOver()) return PAUSES.stopped;
  if (link !== "open" || !status) return LINKS[link] ?? LINKS.connecting;
  if (status.paused) return status.practice && status.paused === "asked" ? ["Practice", "Press Enter to drive. Nothing is stored."] : PAUSES[status.paused];
  if (status.serving === null && hello.has_queue) return ["Nobody needs you", "The actors are driving alone."];
  if (!frame || state.isStalled) return ["One moment", "The environment is getting ready."];
  if (state.isGettingReady) return ["Get ready", frame.step ? "" : "A new episode begins."];
  if (frame.new && frame.mode === "help") return [`Actor ${frame.actor} needs you`, "It moves once you steer or hold Shift."];
  return null;
}

function showState() {
  const { status, frame, hello } = state;
  const words = cover();
  element("cover").hidden = !words;
  [element("cover-title").textContent, element("cover-text").textContent] = words ?? [];
  const isIdle = !isRunning() || !frame || status.serving === null;
  const driver = isIdle ? "nobody" : (frame.last?.takeover ?? frame.mode !== "watch") ? "you" : "student";
  document.body.dataset.control = driver;
  element("control").textContent = DRIVERS[state.link === "busy" ? "elsewhere" : driver];
  const where = frame && [status?.practice && "PRACTICE, not stored", frame.mode === "help" && `actor ${frame.actor}`, `step ${frame.step}`];
  element("situation").textContent = (where ?? []).filter(Boolean).join(" · ");
  if (frame) element("role").textContent = ROLES[!hello.has_student && frame.mode === "steer" ? "record" : frame.mode];
  const isOpen = state.link === "open" && status && !status.finished;
  label("pause", status?.paused === "start" ? "Start" : isRunning() ? "Pause" : "Go on", isOpen);
  label("practice", status?.practice ? "End the practice" : "Practise", isOpen && (status.practice || status.serving !== null));
  label("discard", isOpen && status.held ? `Discard ${status.held} label${status.held > 1 ? "s" : ""}` : "Discard takeover", isOpen && status.held);
  label("pace", `Pace ${PACES[state.pace]}×`, isOpen);
  element("finish").disabled = !isOpen;
}

function label(id, text, isEnabled) {
  element(id).firstChild.textContent = `${text} `;
  element(id).disabled = !isEnabled;
}

function showNotice(text) {
  element("notice").textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (element("notice").textContent = ""), 3000);
}

const COMMANDS = {
  pause: () => send({ type: isRunning() ? "pause" : "resume" }),
  practice: () => send({ type: "practice", on: !state.status.practice }),
  discard: () => send({ type: "discard" }),
  finish: () => send({ type: "finish" }),
  pace: () => showState((state.pace = (state.pace + 1) % PACES.length)),
};
const COMMAND_KEYS = { Enter: "pause", NumpadEnter: "pause", KeyP: "practice", Backspace: "discard", Minus: "pace" };

for (const [id, command] of Object.entries(COMMANDS)) {
  element(id).onclick = command;
  element(id).onmousedown = (event) => event.preventDefault(); // With the focus, a button would take Space and Enter.
}

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target instanceof HTMLButtonElement && ["Enter", "Space"].includes(event.code)) return;
  if (event.code in COMMAND_KEYS) {
    if (!event.repeat) element(COMMAND_KEYS[event.code]).click();
  } else if (!input?.key(event.code, true)) return;
  event.preventDefault();
});
addEventListener("keyup", (event) => input?.key(event.code, false));

function lookAway() {
  input?.clear(); // No keyup comes for a key that is let go elsewhere.
  clearTimeout(answerTimer);
  if (state.status?.paused !== "start") send({ type: "pause", reason: "focus" });
}
addEventListener("blur", lookAway);
document.addEventListener("visibilitychange", () => document.hidden && lookAway());

setInterval(() => {
  const isDown = gamepads().some((pad) => pad.buttons[GAMEPAD_START]?.pressed);
  if (isDown && !wasPadStartDown) element("pause").click();
  wasPadStartDown = isDown;
}, 50);

connect();
