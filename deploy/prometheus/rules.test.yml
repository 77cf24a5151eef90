# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - series: killrweather_reading{station="field", type="temperature", unit="°C"}
        values: 2+0x4 -1.5+0x60
      - series: killrweather_reading{station="field", type="windgust", unit="m/s"}
        values: 5+0x19 21+0x45
      - series: killrweather_station_silent{station="field"}
        values: 0+0x39 1+0x25
      - series: killrweather_reading{station="roof", type="temperature", unit="°C"}
        values: 4+0x65
      - series: killrweather_station_silent{station="roof"}
        values: 0+0x65
    alert_rule_test:
      - { eval_time: 10m, alertname: Frost, exp_alerts: [] }
      - { eval_time: 10m, alertname: Gusts, exp_alerts: [] }
      - eval_time: 30m
        alertname: Frost
        exp_alerts:
          - exp_labels: { station: field, type: temperature, unit: °C }
            exp_annotations: { summary: field is at -1.5 °C }
      - eval_time: 30m
        alertname: Gusts
        exp_alerts:
          - exp_labels: { station: field, type: windgust, unit: m/s }
            exp_annotations: { summary: field has gusts of 21 m/s }
      - { eval_time: 30m, alertname: SilentStation, exp_alerts: [] }
      - { eval_time: 50m, alertname: Frost, exp_alerts: [] }
      - { eval_time: 50m, alertname: Gusts, exp_alerts: [] }
      - eval_time: 50m
        alertname: SilentStation
        exp_alerts:
          - exp_labels: { station: field }
            exp_annotations: { summary: field has stopped reporting }
