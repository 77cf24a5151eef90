-- What wrk gives a script, and what it calls in one.
read_globals = { "wrk" }
globals = { "init", "request", "done" }
