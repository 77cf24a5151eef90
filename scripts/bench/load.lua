-- wrk's script. With `PROTOCOL N` after `--`, each request has a new temperature, for N stations in turn. With nothing,
-- it repeats the GET of the URL. It ends by printing its figures as JSON.
--
-- Further arguments, one for each thread, are `PORT,STATION,STATION...`: that thread sends just those, to that port.

local sent, threads = 0, 0
local protocol, stations, start, fixed, host

local function post(path, body, headers)
  return "POST " .. path .. " HTTP/1.1\r\nHost: " .. host .. "\r\n" .. (headers or "") .. "Content-Length: " .. #body
    .. "\r\n\r\n" .. body
end

local WRITE_PATH = "/write?db=weather&precision=s"
local CLOSE = "Connection: close\r\n"
local last_time, last_date

local function date(time)
  if time ~= last_time then
    last_time, last_date = time, os.date("!%Y-%m-%d+%H%%3A%M%%3A%S", time)
  end
  return last_date
end

local protocols = {
  classic = function(station, time, value)
    return post("/weather/" .. station,
      string.format('{"eventTime":%d,"dataType":"temperature","value":%.1f}', time, value))
  end,
  line = function(station, time, value)
    return post(WRITE_PATH, string.format("weather,station=%d temperature=%.1f %d", station, value, time))
  end,
  -- The two uploads have the same five readings, each in its protocol's units.
  ["console-upload"] = function(station, time, value)
    return string.format("GET /weatherstation/updateweatherstation.php?ID=%d&PASSWORD=key&action=updateraw&dateutc=%s"
      .. "&tempf=%.2f&humidity=71&baromin=29.92&windspeedmph=5.0&winddir=230 HTTP/1.1\r\nHost: %s\r\n%s\r\n",
      station, date(time), value * 1.8 + 32, host, CLOSE)
  end,
  ["line-upload"] = function(station, time, value)
    return post(WRITE_PATH, string.format(
      "weather,station=%d temperature=%.1f,humidity=71,pressure=1013.2,windspeed=2.24,winddirection=230 %d",
      station, value, time), CLOSE)
  end,
}

function setup(thread)
  threads = threads + 1
  thread:set("thread_number", threads)
end

function init(args)
  protocol, stations = protocols[args[1]], {}
  start = os.time() - 86400
  fixed, host = wrk.format(), wrk.headers["Host"]
  local own = args[2 + thread_number]
  if own then
    for number in own:gmatch("%d+") do
      stations[#stations + 1] = tonumber(number)
    end
    wrk.thread.addr = wrk.lookup(wrk.host, table.remove(stations, 1))[1]
  elseif protocol then
    for station = 1, tonumber(args[2]) do
      stations[station] = station - 1
    end
  end
end

function request()
  if not protocol then
    return fixed
  end
  local station, time = stations[sent % #stations + 1], start + math.floor(sent / #stations)
  local value = (sent * 7 % 301) / 10
  sent = sent + 1
  return protocol(station, time, value)
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"requests":%d,"seconds":%f,"p99":%f,"errors":%d}', summary.requests, summary.duration / 1e6,
    latency:percentile(99) / 1e6, errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
