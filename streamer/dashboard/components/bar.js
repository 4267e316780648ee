import { shown } from "shown";

const LOST_AFTER_MS = 4000;
const CONNECT_MS = 8000;
const RETRY_MS = 1000;
const MUTED_KEY = "headstream-muted";
const TUNES = {
  alert: { pitches_hz: [988, 1319, 988, 1319], note_s: 0.16, repeat_ms: 5000 },
  fault: { pitches_hz: [523, 392], note_s: 0.35, repeat_ms: 15000 },
};

// A browser plays nothing until the page has been tapped, and may stop again after a sleep.
class AlarmSound {
  constructor(onChange) {
    this.context = new AudioContext();
    this.context.onstatechange = onChange;
    this.quietAt = 0;
    if (navigator.audioSession) navigator.audioSession.type = "playback"; // past an iPad's silent mode
    for (const gesture of ["click", "keydown"]) document.addEventListener(gesture, () => this.context.resume());
  }

  get allowed() {
    return this.context.state === "running";
  }

  // Returns whether the tune was started.
  play(name) {
    const start = this.context.currentTime;
    if (!this.allowed || start < this.quietAt) return false;
    const { pitches_hz, note_s } = TUNES[name];
    this.quietAt = start + pitches_hz.length * note_s;
    pitches_hz.forEach((frequency, note) => {
      const tone = new OscillatorNode(this.context, { type: "square", frequency });
      tone.connect(new GainNode(this.context, { gain: 0.3 })).connect(this.context.destination);
      tone.start(start + note * note_s);
      tone.stop(start + (note + 0.85) * note_s);
    });
    return true;
  }
}

// When connecting times out, NiceGUI reloads. Out of the network's reach, that swaps the open alerts and the alarm
// for the browser's error page. So keep trying instead, first by polling, which passes where a WebSocket hangs.
function keepTrying(socket) {
  const handlers = [...socket.listeners("connect_error")];
  socket.off("connect_error").on("connect_error", (error) => {
    if (error.message === "timeout") socket.io.opts.transports = ["polling", "websocket"];
    else for (const handler of handlers) handler(error);
  });
  socket.io.timeout(CONNECT_MS).reconnectionDelayMax(RETRY_MS);
}

export default {
  template: `
    <header class="bar">
      <nav>
        <a class="brand" href="/">Headstream</a>
        <a href="/">Squad</a>
        <a href="/sessions">Session</a>
        <a href="/roster">Roster</a>
        <a href="/reports">Reports</a>
        <button class="sound" :class="{ on: audible }" role="switch" :aria-checked="audible" @click="switchSound">
          <span class="track"></span>{{ muted ? "Sound off" : audible ? "Sound on" : "Tap for sound" }}
        </button>
      </nav>
      <div v-if="lost" class="strip lost" role="alert">
        <strong>✕ No connection: this page is out of date</strong>
        <span>New alerts cannot be shown. Watch the players yourself. Trying again.</span>
      </div>
      <a v-if="alerted" class="strip alerted" href="/" role="alert" @click="toTop">
        <span><strong>▲ {{ view.alert_count }}.</strong> Assess {{ view.alert_names }}</span>
      </a>
      <template v-if="!lost">
        <a v-if="view.struck_again && !alerted" class="strip struck" href="/" role="alert" @click="toTop">
          <span><strong>▲ New hit after an assessment:</strong> {{ view.struck_again }}</span>
        </a>
        <a v-if="view.fault" class="strip grave" href="/" role="alert" @click="toTop">
          <span><strong>✕ {{ view.fault }}</strong></span>
        </a>
        <a v-else-if="!alerted && !view.struck_again" class="strip" :class="view.unease ? 'warned' : 'calm'" href="/" role="status" @click="toTop">
          <span>{{ view.unease ? "!" : "✓" }} {{ view.calm }}{{ view.unease }}.</span>
        </a>
      </template>
    </header>`,
  mixins: [shown],
  props: { beat: Number, echo: Number },
  emits: ["echo"],
  data: () => ({ lost: false, allowed: false, muted: sessionStorage.getItem(MUTED_KEY) === "yes" }),
  computed: {
    alerted() {
      return this.view.alert_ids.length > 0;
    },
    audible() {
      return this.allowed && !this.muted;
    },
  },
  watch: {
    // The time of a round trip's start is the proof of life. Messages that were held up during a sleep prove nothing.
    beat() {
      this.$emit("echo", Date.now());
      this.check();
    },
    view(now, before) {
      const gained = (key) => now[key].some((each) => !before[key].includes(each));
      if (gained("alert_ids")) this.due.alert = 0;
      if (gained("concerns")) {
        this.newFault = true;
        this.due.fault = 0;
      }
      this.check();
    },
  },
  mounted() {
    this.mountedAt = Date.now();
    new ResizeObserver(() => document.body.style.setProperty("--bar-height", `${this.$el.offsetHeight}px`)).observe(this.$el);
    this.due = { alert: 0, fault: 0 };
    this.sound = new AlarmSound(() => this.check());
    setInterval(() => this.check(), 250);
    for (const event of ["visibilitychange", "click"]) document.addEventListener(event, () => this.wake());
    this.wake();
    this.$nextTick(() => keepTrying(window.socket));
  },
  methods: {
    wake() {
      this.check();
      if (document.hidden || this.wakeLock?.released === false) return;
      navigator.wakeLock?.request("screen").then((lock) => (this.wakeLock = lock), () => {});
    },
    check() {
      const now = Date.now();
      const dropped = Boolean(window.did_handshake) && window.socket.disconnected;
      this.lost = dropped || Math.abs(now - (this.echo ?? this.mountedAt)) > LOST_AFTER_MS;
      this.allowed = this.sound.allowed;
      document.body.classList.toggle("out-of-date", this.lost);
      const news = this.lost ? "✕ No connection" : this.alerted ? `▲ ${this.view.alert_count}` : this.view.fault && "✕ Fault";
      document.title = news ? `${news} · Headstream` : "Headstream";

      const wanted = { alert: this.alerted, fault: this.lost || this.view.outage || this.newFault };
      for (const [tune, { repeat_ms }] of Object.entries(TUNES)) {
        const due = now >= this.due[tune] || this.due[tune] - now > repeat_ms; // or the clock was set back
        if (wanted[tune] && due && !this.muted && this.sound.play(tune)) {
          this.due[tune] = now + repeat_ms;
          if (tune === "fault") this.newFault = false;
        }
      }
      if (!this.audible) this.newFault = false;
    },
    async switchSound() {
      this.muted = this.audible;
      sessionStorage.setItem(MUTED_KEY, this.muted ? "yes" : "no");
      if (this.muted) return;
      await this.sound.context.resume();
      this.sound.play("alert"); // so that the volume can be judged
    },
    toTop() {
      window.scrollTo(0, 0);
    },
  },
};
