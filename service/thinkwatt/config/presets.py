"""The public services that a `[[signals]]` table can name, each as the keys that it fills in."""

_CARBON = {"signal": "carbon", "unit": "g/kWh", "basis": "average"}
_EUROS = {"signal": "price", "unit": "per MWh", "currency": "EUR"}

PRESETS: dict[str, dict[str, object]] = {
    "electricity-maps": {
        **_CARBON,
        "url": "https://api.electricitymaps.com",
        "path": "/v3/carbon-intensity/forecast?zone={region}",
        "token_header": "auth-token",
        "rows": "forecast",
        "start": "datetime",
        "value": "carbonIntensity",
    },
    "watttime": {
        "signal": "carbon",
        "unit": "lb/MWh",
        "basis": "marginal",
        "url": "https://api.watttime.org",
        "path": "/v3/forecast?region={region}&signal_type=co2_moer",
        "login_path": "/login",
        "rows": "data",
        "start": "point_time",
        "value": "value",
    },
    "neso": {
        **_CARBON,
        "url": "https://api.carbonintensity.org.uk",
        "path": "/intensity/{start}/{end}",
        "rows": "data",
        "start": "from",
        "end": "to",
        "value": "not_null(intensity.actual, intensity.forecast)",
    },
    "energy-charts": {
        **_EUROS,
        "url": "https://api.energy-charts.info",
        "path": "/price?bzn={region}&start={start_s}&end={end_s}",
        "rows": "zip(unix_seconds, price)",
        "start": "[0]",
        "value": "[1]",
    },
    "awattar": {
        **_EUROS,
        "url": "https://api.awattar.{region}",
        "path": "/v1/marketdata?start={start_ms}&end={end_ms}",
        "rows": "data",
        "start": "start_timestamp",
        "end": "end_timestamp",
        "value": "marketprice",
    },
    "octopus": {
        "signal": "price",
        "unit": "cents/kWh",
        "currency": "GBP",
        "url": "https://api.octopus.energy",
        "path": "/v1/products/{product}/electricity-tariffs/E-1R-{product}-{region}/standard-unit-rates/"
        "?period_from={start}&period_to={end}",
        "rows": "results[?payment_method != 'NON_DIRECT_DEBIT']",
        "start": "valid_from",
        "end": "valid_to",
        "value": "value_inc_vat",
        "next": "next",
    },
}
REGIONS = {"awattar": ("de", "at")}
NEEDS_TOKEN = ("electricity-maps",)

# What a table with a `query` fills in.
PROMETHEUS: dict[str, object] = {
    "path": "/api/v1/query_range?query={query}&start={start_s}&end={now_s}&step=60",
    "rows": "data.result[].values[]",
    "start": "[0]",
    "value": "[1]",
    "interval_s": 60,
    "step_s": 600,
}
