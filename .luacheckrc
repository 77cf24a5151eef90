-- What wrk gives a script, and what it calls in one.
read_globals = { "thread_number" }
globals = { "wrk", "setup", "init", "request", "done" }
