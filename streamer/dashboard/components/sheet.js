import { shown } from "shown";

// The second half of a double tap must not land on a choice that has only just appeared.
const IGNORE_TAPS_MS = 400;

export default {
  template: `
    <div>
      <div v-if="view.form" class="veil">
        <form ref="form" class="sheet" role="dialog" :aria-label="view.form.title" @submit.prevent="enter" @keydown.esc="cancel">
          <header><h2>{{ view.form.title }}</h2><button type="button" @click="cancel">Cancel</button></header>
          <p v-if="view.form.text" class="hint">{{ view.form.text }}</p>
          <template v-for="field in view.form.fields" :key="field.name">
            <fieldset v-if="field.kind === 'checks'">
              <legend>{{ field.label }}: {{ values[field.name].length }} of {{ field.options.length }}</legend>
              <button type="button" @click="values[field.name] = field.options.map(([value]) => value)">Everybody</button>
              <button type="button" @click="values[field.name] = []">Nobody</button>
              <label v-for="[value, text] in field.options" :key="value">
                <input type="checkbox" :value="value" v-model="values[field.name]">{{ text }}
              </label>
            </fieldset>
            <div v-else class="field">
              <label :for="'field-' + field.name">{{ field.label }}</label>
              <textarea v-if="field.kind === 'note'" v-bind="attributes(field)" v-model="values[field.name]" rows="3"></textarea>
              <select v-else-if="field.kind === 'select'" v-bind="attributes(field)" v-model="values[field.name]">
                <option v-for="[value, text] in field.options" :value="value">{{ text }}</option>
              </select>
              <input v-else v-bind="attributes(field)" :type="field.kind" :step="field.kind === 'number' ? 'any' : 1"
                  :value="values[field.name]" @input="values[field.name] = $event.target.value" autocomplete="off">
            </div>
          </template>
          <div class="choices" :class="{ pinned: view.form.fields.length }">
            <p v-if="view.failure" class="failure" role="alert">✕ {{ view.failure }}</p>
            <button v-for="(choice, index) in view.form.choices" :type="view.form.choices.length > 1 ? 'button' : 'submit'"
                :class="[choice.tone, { wide: choice.detail }]" :disabled="view.busy || justOpened" @click.prevent="choose(index)">
              {{ choice.label }}<small v-if="choice.detail">{{ choice.detail }}</small>
            </button>
          </div>
        </form>
      </div>
      <p v-if="view.notice && view.notice.serial !== seen" :key="view.notice.serial" class="notice" role="status">{{ view.notice.text }}</p>
    </div>`,
  mixins: [shown],
  emits: ["choose", "cancel"],
  data: () => ({ values: {}, justOpened: false, seen: null }),
  watch: {
    view({ form, notice }, before) {
      if (form?.serial === before.form?.serial) return;
      // A note that was left for an alert's sake is still there when the same form is opened again.
      if (before.form && notice?.serial === before.notice?.serial) this.drafts.set(before.form.key, this.values);
      if (!form) return;
      const draft = this.drafts.get(form.key) ?? {};
      this.drafts.delete(form.key);
      const first = ({ kind, name, value }) =>
        kind === "checks" ? value.split(" ").filter(Boolean) : (kind === "note" && draft[name]) || value;
      this.values = Object.fromEntries(form.fields.map((field) => [field.name, first(field)]));
      this.justOpened = true;
      setTimeout(() => (this.justOpened = false), IGNORE_TAPS_MS);
    },
  },
  mounted() {
    this.drafts = new Map();
    const leave = () => this.view.form && this.$emit("cancel");
    document.addEventListener("click", (event) => {
      this.seen = this.view.notice?.serial; // or it could pass for news of the next page
      if (event.target.closest(".bar a")) leave();
    });
    window.addEventListener("popstate", leave);
  },
  methods: {
    attributes: (field) => ({ id: `field-${field.name}`, required: field.required, maxlength: field.max_length }),
    enter() {
      if (this.view.form.choices.length === 1) this.choose(0);
    },
    choose(index) {
      if (!this.$refs.form.reportValidity()) return;
      const texts = Object.entries(this.values).map(([name, value]) => [name, Array.isArray(value) ? value.join(" ") : value]);
      this.$emit("choose", [this.view.form.serial, index, Object.fromEntries(texts)]);
    },
    cancel() {
      for (const field of this.view.form.fields) if (field.kind === "note") this.values[field.name] = "";
      this.$emit("cancel");
    },
  },
};
