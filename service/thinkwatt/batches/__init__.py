"""OpenAI's Files and Batches API, run as deferred tasks of a site.

api, requests, views   the routes, and the objects that they answer with
store, files, records  what is kept on disk
jsonl, validation      from an input file to lines that can run
runner, job, sender    the life of every batch, of one batch, and of one line
schedule, hours        when a batch must start, and when the grid makes it worth starting
feeder, slots          which lines the site holds, and whose line runs next
site, catalog, books   the dispatcher: its releases, its models, and what it is still to be told
tasks, engines         a line as the site's task, and as an engine's request
submit                 the client behind `thinkwatt batch`
"""
