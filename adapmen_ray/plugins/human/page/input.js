// From the keyboard and the gamepad to one action for each frame.

const KEY_BUTTONS = {
  ArrowLeft: "left", ArrowRight: "right", ArrowUp: "up", ArrowDown: "down",
  KeyA: "left", KeyD: "right", KeyW: "up", KeyS: "down",
  KeyJ: "j", KeyL: "l", KeyK: "k", KeyI: "i",
  Space: "fire", ShiftLeft: "hold", ShiftRight: "hold",
  ...Object.fromEntries([..."0123456789"].map((digit) => [`Digit${digit}`, digit])),
};
// By the standard gamepad layout. A stick is [its axis, the sign that means this button].
const PAD_BUTTONS = { fire: [0], hold: [4, 5], up: [12, 7], down: [13, 6], left: [14], right: [15], 0: [0], 1: [1], 2: [2], 3: [3] };
const PAD_STICKS = { left: [0, -1], right: [0, 1], up: [1, -1], down: [1, 1], j: [2, -1], l: [2, 1], i: [3, -1], k: [3, 1] };
const DEAD_ZONE = 0.12;
const RETURN_SECONDS = 0.2;

class Input {
  constructor({ axes, choices, frames_per_second }) {
    Object.assign(this, { axes, choices, stepSeconds: 1 / frames_per_second });
    this.used = new Set(["hold", ...[...axes, ...choices].flatMap((each) => each.buttons)]);
    // Pong's paddle goes up for the joystick's right.
    this.aliases = this.used.has("fire") && !this.used.has("up") && !this.used.has("down") ? { up: "right", down: "left" } : {};
    this.clear();
  }

  clear() {
    this.keys = new Map(); // Whether each key is down. The one pressed last comes last.
    this.tapped = new Set(); // A tap between two frames still counts.
    this.smoothed = this.axes.map(() => 0);
  }

  key(code, isDown) {
    if (!(code in KEY_BUTTONS)) return false;
    if (isDown && !this.keys.get(code)) {
      this.keys.delete(code);
      this.tapped.add(code);
    }
    this.keys.set(code, isDown);
    return true;
  }

  // 0 if no key for the button is held. Otherwise, the newer the key the higher.
  onKeyboard(button) {
    const counts = ([code, isDown]) => (isDown || this.tapped.has(code)) && (this.aliases[KEY_BUTTONS[code]] ?? KEY_BUTTONS[code]) === button;
    return [...this.keys].findLastIndex(counts) + 1;
  }

  onGamepad(button) {
    const [axis, sign] = PAD_STICKS[button] ?? [];
    const amounts = gamepads().flatMap((pad) => [
      sign * pad.axes[axis] || 0,
      ...(PAD_BUTTONS[button] ?? []).map((index) => pad.buttons[index]?.value ?? 0),
    ]);
    return Math.max(0, ...amounts.map((amount) => (amount - DEAD_ZONE) / (1 - DEAD_ZONE)));
  }

  // `action` is null where doing nothing is not one of the environment's actions.
  read() {
    const isHeld = (button) => this.onKeyboard(button) || this.onGamepad(button) > (this.axes.length ? 0 : 0.4);
    const touched = [...this.used].some(isHeld);
    const fitting = this.choices.filter((choice) => choice.buttons.every(isHeld));
    // A newer key outweighs all older ones together.
    const weight = (choice) => choice.buttons.reduce((sum, button) => sum + 2 ** this.onKeyboard(button), 0);
    const best = fitting.sort((a, b) => weight(b) - weight(a))[0];
    const action = this.axes.length ? this.axes.map((axis, index) => this.steer(axis, index)) : (best?.action ?? null);
    this.tapped.clear();
    return { action, touched };
  }

  steer({ buttons: [less, more], low, high, rest, seconds_to_full }, index) {
    const wanted = Math.sign(this.onKeyboard(more) - this.onKeyboard(less));
    let value = this.smoothed[index];
    if (wanted * value < 0) value = 0;
    if (wanted) value += (wanted * this.stepSeconds) / seconds_to_full;
    else value = Math.sign(value) * Math.max(Math.abs(value) - this.stepSeconds / RETURN_SECONDS, 0);
    this.smoothed[index] = clamp(value, -1, 1);
    const amount = this.onGamepad(more) - this.onGamepad(less) || this.smoothed[index];
    return clamp(rest + amount * (amount > 0 ? high - rest : rest - low), low, high);
  }
}

function gamepads() {
  return [...(navigator.getGamepads?.() ?? [])].filter(Boolean);
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}
