-- wrk's script. With `classic N` or `line N` after `--`, it posts one new reading a request, to N stations
-- in turn. With nothing, it repeats the GET of the URL. It ends by printing its figures as JSON.

local sent = 0
local protocol, stations, start, fixed

function init(args)
  protocol, stations = args[1], tonumber(args[2])
  start = os.time() - 86400
  fixed = wrk.format()
end

function request()
  if not protocol then
    return fixed
  end
  local station, time = sent % stations, start + math.floor(sent / stations)
  local value = (sent * 7 % 301) / 10
  sent = sent + 1
  local path, body
  if protocol == "classic" then
    path = "/weather/" .. station
    body = string.format('{"eventTime":%d,"dataType":"temperature","value":%.1f}', time, value)
  else
    path = "/write?db=weather&precision=s"
    body = string.format("weather,station=%d temperature=%.1f %d", station, value, time)
  end
  return "POST " .. path .. " HTTP/1.1\r\nHost: " .. wrk.headers["Host"] .. "\r\nContent-Length: " .. #body
    .. "\r\n\r\n" .. body
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"requests":%d,"seconds":%f,"p99":%f,"errors":%d}', summary.requests, summary.duration / 1e6,
    latency:percentile(99) / 1e6, errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
