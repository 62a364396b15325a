SELECT outboxd.emit_slots($1, $2, $3, $4, $5)
