-- For wrk: a chat completion with a prompt of 1 kB. The arguments are the model and the key.
function init(args)
  local prompt = string.rep("Why is the sky blue? ", 50)
  wrk.method = "POST"
  wrk.headers["Content-Type"] = "application/json"
  wrk.headers["Authorization"] = "Bearer " .. args[2]
  wrk.body = string.format(
    '{"model":"%s","max_tokens":16000,"messages":[{"role":"user","content":"%s"}]}', args[1], prompt)
end

function done(summary, latency)
  local errors = summary.errors
  print(summary.requests, summary.duration, latency:percentile(50),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout)
end
