-- For wrk: tasks with distinct ids and distinct θ. The argument is the batch size, or 0 for single tasks.
local size, count = 0, 0

function init(args)
  size = tonumber(args[1])
end

local function task()
  count = count + 1
  return string.format(
    '{"id":"bench-%d","theta":{"ease":%.9f,"skills":%d},"deadline_s":60,"tolerance":0.1}',
    count, 1.7 + 0.2 * math.random(), math.random(40, 60))
end

function request()
  local headers = { ["Content-Type"] = "application/json" }
  if size == 0 then
    return wrk.format("POST", "/v1/dispatch", headers, task())
  end
  local tasks = {}
  for index = 1, size do
    tasks[index] = task()
  end
  return wrk.format("POST", "/v1/dispatch/batch", headers, '{"tasks":[' .. table.concat(tasks, ",") .. "]}")
end

function done(summary, latency)
  local errors = summary.errors
  print(summary.requests, summary.duration, latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout)
end
