SELECT jsonb_typeof($1::text::jsonb)
