type: reconcile.due
direction: inbound
description: It is time to compare our orders with the bank's.
schedule: {cron: "30 2 * * *", timezone: Europe/London, catch_up: true}
