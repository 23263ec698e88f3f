"""Flying missions and measuring them. The commands are built on this; nothing else imports it."""
