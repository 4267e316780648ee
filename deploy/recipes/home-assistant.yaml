# Headstream's alerts and silent rigs as notifications in Home Assistant. docs/recipes.md says how to install it.
# Headstream is a monitoring aid, not a diagnosis. No alert does not mean no injury.
#
# It needs the broker role viewer, and the JSON copy of the topics.
# The embedded broker refuses MQTT 5, which Home Assistant is to require from 2027.1. Use Mosquitto as in
# deploy/mosquitto/, or set the MQTT integration's protocol to 3.1.1 if your release still offers that.

mqtt:
  sensor:
    # One entry for each rig. Keep "Headstream rig" at the start of each name.
    - name: Headstream rig p01
      state_topic: headstream-json/rig/p01/status
      <<: &rig
        value_template: >-
          {% set status = value_json %}
          {{ status.state }}{{ ', open alerts: %d' % status.open_alerts | length if status.open_alerts }}
        expire_after: 5  # A status is due each second.
    - {<<: *rig, name: Headstream rig p02, state_topic: headstream-json/rig/p02/status}
    - {<<: *rig, name: Headstream rig p03, state_topic: headstream-json/rig/p03/status}
    - {<<: *rig, name: Headstream rig p04, state_topic: headstream-json/rig/p04/status}

template:
  # The last delivery, and the highest revision of each of the last 200 alerts.
  - trigger:
      - {platform: mqtt, topic: headstream-json/rig/+/alert, qos: 1}
    sensor:
      - name: Headstream last alert
        unique_id: headstream_last_alert
        state: "{{ trigger.payload_json.id }}"
        attributes:
          message: "{{ trigger.payload_json }}"
          revisions: >-
            {% set alert, known = trigger.payload_json, this.attributes.get('revisions') or {} %}
            {% set highest = [alert.revision, known.get(alert.id, 0)] | max %}
            {{ dict((known.items() | list)[-200:] + [(alert.id, highest)]) }}

  - sensor:
      - name: Headstream attention
        unique_id: headstream_attention
        state: >-
          {% set rigs = states.sensor | selectattr('object_id', 'match', 'headstream_rig_') | list %}
          {% set found = namespace(lines=[]) %}
          {% for rig in rigs if rig.state != 'streaming' %}
            {% set state = rig.state if has_value(rig.entity_id) else 'no news' %}
            {% set found.lines = found.lines + [rig.name.split() | last ~ ' ' ~ state] %}
          {% endfor %}
          {% if rigs | map(attribute='entity_id') | select('has_value') | list %}
            {{ found.lines | join('; ') | truncate(250) or 'ok' }}
          {% else %}
            No alert can arrive: the service is silent.
          {% endif %}

automation:
  - id: headstream_alert
    alias: Headstream alert
    mode: queued
    max: 1000
    trigger:
      - {platform: state, entity_id: sensor.headstream_last_alert}
    variables:
      alert: "{{ trigger.to_state.attributes.get('message') if trigger.to_state }}"
      known: "{{ trigger.from_state and trigger.from_state.attributes.get('revisions') or {} }}"
    condition: "{{ alert is mapping and alert.revision > known.get(alert.id, -1) }}"
    action:
      # Add a phone or a siren here. The name goes in the title, because a message is read as Markdown.
      # It loses its braces, which would make the title a template.
      - service: persistent_notification.create
        data:
          notification_id: "headstream_{{ alert.id }}"
          title: "{{ 'Correction: assess' if alert.revision else 'Assess' }} {{ alert.athlete | replace('{', '(') }}"
          message: >-
            {{ alert.linear_g | int }} g or more at {{ alert.time | timestamp_custom('%H:%M:%S') }}{{
            ([''] + alert.flags) | join(', ') }}.
            Headstream is a monitoring aid, not a diagnosis. No alert does not mean no injury.

  - id: headstream_attention
    alias: Headstream attention
    mode: queued
    trigger:
      - {platform: state, entity_id: sensor.headstream_attention}
      - {platform: homeassistant, event: start}
    action:
      - if: "{{ is_state('sensor.headstream_attention', 'ok') }}"
        then:
          - service: persistent_notification.dismiss
            data: {notification_id: headstream_attention}
        else:
          - service: persistent_notification.create
            data:
              notification_id: headstream_attention
              title: Headstream needs attention
              message: "{{ states('sensor.headstream_attention') }}"
