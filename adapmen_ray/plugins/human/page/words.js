// What the page says in each state.

const GO_ON = "Press Enter to go on.";
const DRIVERS = {
  you: "■ YOU are in control",
  student: "○ The STUDENT is in control",
  nobody: "‖ Nobody is in control",
  elsewhere: "‖ This tab is not in control",
};
const PAUSES = {
  start: ["Ready", "Press Enter to start, or P to practise first."],
  asked: ["Paused", GO_ON],
  focus: ["Paused: this window lost the focus", GO_ON],
  idle: ["Paused: no input for a while", `Holding Shift says that doing nothing is meant. ${GO_ON}`],
  lag: ["Paused: the connection lagged", `Nothing was stored in the meantime. ${GO_ON}`],
  connection: ["Reconnected", `The environment waited for you. ${GO_ON}`],
  practised: ["The practice is over", "Press Enter to teach, or P to practise again."],
  stopped: ["The run was stopped", "The terminal says what is kept, and how to go on."],
};
const LINKS = {
  connecting: ["Connecting", ""],
  lost: ["No connection", "The environment waits, and this page keeps trying. A restarted run prints a new link."],
  busy: ["Another tab is in control", "Close that one, and this one takes its place."],
};
const FINISHING = {
  train: ["The student is being tested", "It learns your last actions, and then plays alone. The result comes here and in the terminal."],
  record: ["Saving", ""],
};
const NO_TASK = "Play for the highest score. The environment says no more about it.";
const ROLES = {
  steer: "Steer all the time, even while the student drives. It learns to copy you.",
  watch: "The student drives. Steer to take over, and let go to hand back. Shift keeps control without steering.",
  help: "The actors drive alone. Steer the one on the screen until it takes the controls back.",
  practice: "Practice. Nothing is stored.",
  record: "Play as well as you can. Every step is recorded.",
};
const SIGNS = { left: "←", right: "→", up: "↑", down: "↓", fire: "Space" };

function keyHelp({ axes, choices }) {
  const sign = (button) => SIGNS[button] ?? button.toUpperCase();
  const single = choices.filter((choice) => choice.buttons.length === 1);
  const parts = [
    ...axes.map((axis) => `${axis.buttons.map(sign).sort().join(" ")} ${axis.name}`),
    ...single.map((choice) => `${sign(choice.buttons[0])} ${choice.name}`),
  ];
  return `${parts.join(" · ")}. WASD or a gamepad also work.`;
}
