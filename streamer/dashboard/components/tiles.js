import { shown } from "shown";

export default {
  template: `
    <div class="tiles">
      <a v-for="tile in view" :key="tile.id" v-memo="[JSON.stringify(tile)]" :href="tile.path" :data-id="tile.id" :data-rig="tile.rig"
          class="tile" :class="[tile.coverage, tile.state, { alerted: tile.alerted, resting: !tile.expected }]">
        <h3>{{ tile.athlete }}</h3>
        <div class="badges">
          <span v-for="badge in tile.badges" class="badge" :class="badge.tone">{{ badge.text }}</span>
        </div>
        <dl>
          <dt>Impacts</dt>
          <dd><span class="count">{{ tile.count }}</span><span v-if="tile.alerts" class="alert-count">({{ tile.alerts }})</span></dd>
          <dt>Hardest</dt><dd>{{ tile.hardest }}</dd>
          <dt>Last</dt><dd>{{ tile.last }}</dd>
        </dl>
        <p v-if="tile.caution" class="caution">! {{ tile.caution }}</p>
      </a>
    </div>`,
  mixins: [shown],
};
