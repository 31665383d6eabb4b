"""The real bridge in random plants, in virtual time, held to the promises of docs/reliability.md. run.py starts it.

The rules allow for what no bridge can avoid, and bounds.py gives the reasons. They also have these limits:

- In promise 3, a failure is known after `retries` + 4 in a row. The shares are averages, so six tries may come
  together, and one more for each turn that was kept or taken early. They are not judged on pipelined links, or for
  `on_exit`.
- Promise 7 is judged only for rows with no `status` or `stale_after`.
"""
