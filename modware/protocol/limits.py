"""Every size, count, time and rate that bounds a peer. Times are seconds, sizes are bytes."""

# Fixed by the protocol: both ends must agree.

MAX_FRAME = 16 * 1024  # a frame's body; all that a stranger can make us hold
MAX_ROSTER = 8 * 1024 * 1024  # a control message from the KeyServer; about 15,000 clients
MAX_CONTROL = 8 * 1024  # any other control message
MAX_OUTSTANDING = 4096  # unanswered requests on one session
MAX_NAME = 63
HEARTBEAT = 1.0  # client and server: the longest time without sending
SILENCE = 4.0  # client and server: this long without a good record ends the session
KEYSERVER_HEARTBEAT = 2.0  # slower, since one KeyServer holds thousands of sessions
KEYSERVER_SILENCE = 8.0
SESSION_AGE = 3600.0  # the initiator rekeys at this age
SESSION_GRACE = 60.0  # and the responder ends a session that is this much older
MAX_HEARTBEAT = 3600.0  # the most that a link may declare
MAX_PATIENCE = 600.0
STREAM_CREDIT = 256 * 1024  # of one stream, sent and not yet taken by the reader at the other end
CLOCK_DRIFT = 0.001  # two clocks, each slewed by NTP's maximum of 500 ppm

# Chosen: either end may change them alone.

CLOCK_SAMPLE_AGE = 5.0  # a good sample of the server's clock beats worse ones for this long
CLOCK_DISAGREEMENT = 300.0  # a timed rule that begins further than this in the future is over
CONNECT_TIMEOUT = 3.0  # for each IP address
MAX_DIALLED = 8  # IP addresses of one host name
HANDSHAKE_TIMEOUT = 5.0  # from accept to proof of identity
SIGNING_TIMEOUT = 10.0  # for a peer's private-key operation: a TPM takes seconds
PATIENT_STEPS = 4  # how many times its patience a slow link gets while bytes keep coming
MAX_PATIENT_PER_NAME = 32  # unauthenticated handshakes that get the patience of one name
MAX_PATIENT = 1024  # and of all names, per listener
PROBE_PATIENCE = 10.0  # to measure a link that is too slow for its settings
WHOLE_ROSTERS = 3  # that one session may ask for, when a change does not fit what it holds
GREETING_TIMEOUT = 10.0  # from accepting a converter to its whole greeting
MAX_GREETING = 255
MAX_SHARED_READS = 1024  # answers that one device keeps for share_reads
DATAGRAM_IDLE = 60.0  # after which a UDP master is forgotten
MAX_REMEMBERED_WRITES = 16384  # per UDP port, to know a repeated datagram
REORDER_SPAN = 32  # how far behind a later write's transaction id a write counts as overtaken
MAX_STRANGERS = 256  # per listener: this many silent connections, and as many in mid-handshake
STRANGER_SHARE = 0.5  # of a process's descriptors, for the strangers of all its listeners
MAX_SESSIONS_PER_NAME = 16  # and as many handshakes that wait for our signature
SOCKET_BUFFER = 64 * 1024  # the kernel's, each way, for an accepted connection
TURN = 8 * 1024  # of one initiator's records, handled before the other connections get their turn
WRITE_BUFFER = 256 * 1024  # unsent bytes at which a peer counts as not reading
RETRY_FIRST = 0.05
RETRY_WANTED = 0.5  # the longest back-off while a request is waiting
RETRY_IDLE = 3.0  # the longest back-off otherwise
RETRY_REFUSED = 600.0  # the longest for what only an operator or a new roster can change

# Rates are (burst, per second).
TICKET_REPEATS = (2, 0.1)  # server: answers to one and the same ticket
TICKET_ANSWERS = (10, 2.0)  # server: tickets answered for one client
TICKET_ISSUES = (300, 20.0)  # KeyServer: tickets issued to one client
JOIN_ATTEMPTS = (10, 0.5)  # KeyServer: handshakes under one token id and address, or revoked key
TOKEN_ATTEMPTS = (40, 4.0)  # KeyServer: handshakes under one token id, from all addresses
UNKNOWN_KEYS = (40, 4.0)  # KeyServer: handshakes with all the keys that it does not know
RETIRED_REFUSALS = (2, 0.0001)  # KeyServer: chances for a process to find its new key on disk
MASTER_JUNK = (100, 10.0)  # client: frames from one connection that are not Modbus
MONITOR_RENDERS = (20, 5.0)  # fresh answers for /metrics or /health; then the last is repeated
ADDRESS_MOVES = (10, 0.02)  # KeyServer: changes of the address that one server is seen at
LOG_REPEATS = (5, 0.1)  # lines that say the same thing
LOG_LINES = (100, 2.0)  # lines of one kind about one subject, whatever their details
MAX_RATE_KEYS = 4096  # subjects that one rate limit or set of counters remembers

MASTER_PIPELINE = 32  # outstanding requests of one master; then we stop reading from it
MAX_WAITING = 4096  # requests that wait in the client for one server
MAX_MASTERS = 2048  # per listener, masters that have sent a request
MAX_NEW_MASTERS = 1024  # per listener, connections that have not
FIRST_REQUEST_TIMEOUT = 60.0
MASTER_WRITE_BUFFER = 16 * 1024
MASTER_BACKLOG = 4096  # bytes, and
MASTER_BACKLOG_READS = 32  # reads, taken past the pipeline so as to notice a master that leaves
OVERLONG_TIMEOUT = 5.0  # for the rest of a request that is too long, which is only skipped
MASTER_LINGER = 2.0  # for the last replies to a master that is being closed
DEADLINE_MARGIN = 0.05  # lets the server's "not sent" arrive before the client stops waiting
MAX_TIMEOUT = 1000.0  # the furthest deadline, and the largest time setting

MAX_STREAM_CONNECTIONS = 64  # of one client to one stream
STREAM_READ_AHEAD = 64 * 1024  # read from a stream's socket and not yet sent; then reading pauses
STREAM_DELAY = 0.1  # that streams may add to a link's round trip, beyond a quarter of it
STREAM_LEAST_WINDOW = 512  # bytes that a session's streams may always have on the link
STREAM_MOST_WINDOW = 160 * 1024  # well below WRITE_BUFFER, so that they never hold up requests
STREAM_RELEARN = 30.0  # a window that has not been full for this long starts from the least again

TIMEOUTS_IN_A_ROW = 3  # then a unit fails fast, or a silent connection is replaced
MAX_LATE_REPLIES = 256  # timed-out transaction ids that stay reserved
MAX_REMEMBERED_READS = 1024  # different reads whose permission is cached, per session
MAX_PRIVATE_CONNECTIONS = 64  # per device with shared = false
PRIVATE_IDLE = 60.0  # one of those that is unused for this long makes way for a newcomer
OUTAGE_MEMORY = 30.0  # a failing unit that nobody asks for is forgotten, later if polled slowly
MAX_WATCHED = 4096  # devices whose state one session follows

MAX_SUCCESSIONS = 100  # connections spent following the KeyServer's key; eleven rotations in each
MAX_NEEDS = 200  # old keys that a proxy says it still uses; they fit one control message

REPORTS = (5, 0.1)  # of a proxy's health; the rate is one per heartbeat if that is slower
REFUSAL_MEMORY = 3600.0  # the same refusal is news to the KeyServer again after this long
MAX_LEARNT = 10_000  # different requests of one client that a server learns
MAX_LEARNT_IN_ALL = 50_000
MAX_ORIGINS = 8192  # masters whose address a server remembers, per session

MAX_CONSOLE_CONNECTIONS = 256
CONSOLE_TIMEOUT = 30.0  # from accept until the page is taken
CONSOLE_GUESSES = (10, 0.1)  # wrong passwords from one address

AUDIT_BACKLOG = 20_000  # entries waiting for the disk; further ones are counted as lost
AUDIT_UNSENT = (1000, 20.0)  # one client's entries for requests that no device saw; then a count
AUDIT_STALL = 5.0  # an entry that has waited this long for the disk makes the log count as failing
AUDIT_SEAL_INTERVAL = 60.0
LOG_BACKLOG = 2000  # lines waiting for a slow reader of stderr
MAX_MONITOR_CONNECTIONS = 16  # to the status, health and metrics endpoints
MAX_MONITOR_REQUEST = 8192
MONITOR_TIMEOUT = 5.0
