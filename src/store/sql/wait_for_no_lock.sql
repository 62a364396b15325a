SELECT set_config('lock_timeout', '20ms', true), set_config('idle_in_transaction_session_timeout', '10s', true)
