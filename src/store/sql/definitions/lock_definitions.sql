-- One apply at a time. Publishers and workers only read this row, so they do not wait.
SELECT FROM outboxd.settings FOR UPDATE
