import { shown } from "shown";

// A button that has just appeared or moved ignores taps for this long. The finger was aimed at something else,
// and the second half of a double tap would close an alert that nobody has seen.
const IGNORE_TAPS_MS = 500;

export default {
  template: `
    <section class="alerts">
      <div class="cards" :class="{ several: view.open.length > 1 }">
        <article v-for="card in view.open" :key="card.id" v-memo="[JSON.stringify(card), tappable.has(card.id), medic, links]"
            class="card" :data-id="card.id">
          <h2><a :href="card.athlete_path">▲ {{ card.athlete }}</a><span class="age">{{ card.age }}</span></h2>
          <p v-if="card.warning" class="warning">{{ card.warning }}</p>
          <div class="gauges">
            <div v-for="gauge in card.gauges" class="gauge" :class="{ over: gauge.over }">
              <small class="name">{{ gauge.name }}</small>
              <div><b>{{ gauge.value }}</b> {{ gauge.unit }}</div>
              <div v-if="gauge.level" class="meter"><i :style="{ width: Math.min(60 * gauge.share, 100) + '%' }"></i></div>
              <small>{{ gauge.level }}</small>
            </div>
          </div>
          <p v-if="card.caution" class="caution">! {{ card.caution }}</p>
          <p v-if="card.failed" class="failure" role="alert">✕ Not acknowledged: the broker did not take it. Try again.</p>
          <div class="actions">
            <button v-if="medic" class="acknowledge" :disabled="card.sending || !tappable.has(card.id)"
                @click="$emit('acknowledge', card.id)">{{ card.sending ? "Sending…" : "Acknowledge" }}</button>
            <span v-else class="not-allowed">Waiting for a medic</span>
            <a v-if="links" class="button" :href="card.path">Details</a>
          </div>
        </article>
      </div>
      <p v-if="view.hidden" class="failure">▲ {{ view.hidden }} older open alerts will appear as these are acknowledged.</p>
    </section>`,
  mixins: [shown],
  props: { medic: Boolean, links: Boolean },
  emits: ["acknowledge"],
  data: () => ({ tappable: new Set() }),
  mounted() {
    this.places = new Map();
    this.guard();
  },
  updated() {
    this.guard();
  },
  methods: {
    guard() {
      const before = this.places;
      this.places = new Map();
      const moved = [];
      for (const card of this.$el.querySelectorAll(".card")) {
        const { id } = card.dataset;
        const { left, bottom } = card.getBoundingClientRect(); // the button's corner, without laying out hidden cards
        const was = before.get(id);
        const place = { x: left + scrollX, y: bottom + scrollY, lastMove: was?.lastMove };
        this.places.set(id, place);
        if (!was || Math.hypot(place.x - was.x, place.y - was.y) > 20) {
          place.lastMove = moved;
          moved.push(id);
        }
      }
      for (const id of before.keys()) if (!this.places.has(id)) this.tappable.delete(id);
      if (!moved.length) return;
      for (const id of moved) this.tappable.delete(id);
      setTimeout(() => {
        for (const id of moved) if (this.places.get(id)?.lastMove === moved) this.tappable.add(id);
      }, IGNORE_TAPS_MS);
    },
  },
};
