-- Lets only one apply run at a time. Publishers and workers only read this row, so they do not wait for the lock.
SELECT FROM outboxd.settings FOR UPDATE
