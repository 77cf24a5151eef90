# Example alerts on /v1/network/current?format=prometheus. See docs/using/network.md for the scrape job.
groups:
  - name: weather
    rules:
      # A silent station keeps its last reading, which must not keep an alert firing.
      - alert: Frost
        expr: killrweather_reading{type="temperature", unit="°C"} <= 0 unless on (station) killrweather_station_silent == 1
        for: 10m
        annotations:
          summary: "{{ $labels.station }} is at {{ $value }} °C"
      # 17.2 m/s is the start of force 8, a gale.
      - alert: Gusts
        expr: killrweather_reading{type="windgust", unit="m/s"} >= 17.2 unless on (station) killrweather_station_silent == 1
        annotations:
          summary: "{{ $labels.station }} has gusts of {{ $value }} m/s"
      # The cluster judges each station by its own usual interval.
      - alert: SilentStation
        expr: killrweather_station_silent == 1
        for: 5m
        annotations:
          summary: "{{ $labels.station }} has stopped reporting"
