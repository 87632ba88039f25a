"""The store's tables as they are today. Times are seconds since 1970."""

import sqlalchemy as sa

metadata = sa.MetaData()

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),
    sa.Column("owner", sa.String(64), nullable=False),  # a hash of the API key, or empty
    sa.Column("kind", sa.String(16), nullable=False),
    sa.Column("status", sa.String(16), nullable=False),
    sa.Column("idempotency_key", sa.String(255)),
    sa.Column("digest", sa.String(64), nullable=False),
    sa.Column("attempt", sa.Integer, nullable=False),  # rises with each claim, and guards every write of a runner
    sa.Column("crashes", sa.Integer, nullable=False),  # leases that ran out since the last checkpoint
    sa.Column("lease_until", sa.Double),
    sa.Column("waiting_since", sa.Double, nullable=False),
    sa.Column("progress", sa.Double, nullable=False),
    sa.Column("partial_estimate", sa.Double),
    sa.Column("partial_error", sa.Double),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("started_at", sa.Double),
    sa.Column("finished_at", sa.Double),
    sa.Column("error", sa.Text),
    sa.UniqueConstraint("owner", "idempotency_key", name="one_job_a_key"),
    sa.Index("jobs_by_status", "status", "waiting_since"),
    sa.Index("jobs_by_owner", "owner", "id"),
)

# Kept apart so that a heartbeat does not rewrite megabytes.
contents = sa.Table(
    "contents",
    metadata,
    sa.Column("job_id", sa.String(32), sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("body", sa.LargeBinary, nullable=False),
    sa.Column("checkpoint", sa.LargeBinary),
    sa.Column("result", sa.Text),
)

probe = sa.Table("probe", metadata, sa.Column("filler", sa.LargeBinary))
