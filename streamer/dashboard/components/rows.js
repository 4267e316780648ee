import { shown } from "shown";

const DOUBLE_TAP = { ms: 400, px: 30 };
let last = null;
document.addEventListener("click", (event) => event.target.closest(".buttons") || (last = null), true);

// A button either leads to `href` or asks the dashboard to `act`. Only a medic's screen is sent the second kind.
const Buttons = {
  template: `
    <div v-if="buttons.length" class="buttons">
      <template v-for="each in buttons" :key="each.label">
        <a v-if="each.href" class="button" :class="{ primary: each.primary }" :href="each.href"
            :download="each.opens === 'download' ? '' : null" :target="each.opens === 'tab' ? '_blank' : null">{{ each.label }}</a>
        <button v-else :class="{ primary: each.primary }" @click="act(each.act, $event)">{{ each.label }}</button>
      </template>
    </div>`,
  props: { buttons: Array },
  methods: {
    // A list changes under the finger, so the second half of a double tap would land on another row's button.
    act(words, { timeStamp, clientX, clientY }) {
      const near = last && Math.hypot(clientX - last.clientX, clientY - last.clientY) < DOUBLE_TAP.px;
      if (near && timeStamp - last.timeStamp < DOUBLE_TAP.ms) return;
      last = { timeStamp, clientX, clientY };
      emitEvent("act", words);
    },
  },
};

export default {
  template: `
    <ul class="rows">
      <li v-for="row in view" :key="row.id" :data-id="row.id" :class="row.tone">
        <component v-if="row.title || row.lines.length || row.badges.length" :is="row.path ? 'a' : 'div'" :href="row.path" class="text">
          <strong v-if="row.title">{{ row.title }}</strong>
          <span v-for="badge in row.badges" class="badge" :class="badge.tone">{{ badge.text }}</span>
          <p v-for="line in row.lines">{{ line }}</p>
        </component>
        <Buttons :buttons="row.buttons" />
      </li>
    </ul>`,
  mixins: [shown],
  components: { Buttons },
};
