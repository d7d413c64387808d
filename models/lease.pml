/*
 * The lease, as overlay/cluster/lease.py keeps it and a gateway follows it.
 *
 * Two control servers reach one gateway through two Redis servers. The gateways do not talk to
 * each other, so what holds for one holds for each. There is no clock: a standby may take the
 * lease, and the gateway may find that a lease has run out, at any moment. That covers a pause of
 * any length at any step.
 *
 * Each of these switches plants a fault:
 *   NO_FENCE         the gateway passes the frames of any control server
 *   LAST_CLAIM_WINS  the gateway follows whichever claim it heard last
 *   NO_TIE_BREAK     claims of one term count as equal
 *   LOSER_RESUMES    a control server that has lost the lease answers again
 */

#define NOBODY 2
#define OTHER(server) (1 - (server))
/* Claim.rank: the term first, and then the sender's id. */
#define RANK(term, sender) (2 * (term) + (sender))
#define NO_LOWER(one, other) (RANK(claimed[one], one) >= RANK(claimed[other], other))

/* Spin names a property that fails by its variable, which is no part of the state. */
#define CHECK(property, condition) property = (condition); assert(property)
hidden byte one_holder_at_a_time, a_loser_stays_silent;

mtype = { CLAIM, RELEASE, FRAMES };

/* What each Redis server has yet to pass to the gateway: a kind, a sender and a term. */
chan redis[2] = [2] of { mtype, bit, byte };

/* The term of each control server's claim, or 0 while it is a standby. */
byte claimed[2];

/* The observer. It shares no variable with the gateway's own rule. */
byte speaker = NOBODY;  /* whose frames passed last, for as long as that one's lease runs */
bool running[2];        /* the gateway has heard its claim, and that lease has not ended */

inline observe_end(server) {
    running[server] = false;
    if
    :: speaker == server -> speaker = NOBODY
    :: else
    fi
}

/* While a holder's lease runs, only a holder that outranks it may get a frame through. */
inline observe_frames(server) {
    CHECK(one_holder_at_a_time, running[server] && (speaker == NOBODY || NO_LOWER(server, speaker)));
    speaker = server
}

inline publish(kind) {
    if
    :: nfull(redis[0]) -> redis[0] ! kind, me, claimed[me]
    :: nfull(redis[1]) -> redis[1] ! kind, me, claimed[me]
    :: true  /* it is lost */
    fi
}

proctype control_server(bit me) {
    byte term_heard;
    bool lost, outranked;

end:
    do
    /* Lease.hear. The other's claim may come at any time after it was made, or never. */
    :: atomic {
        claimed[OTHER(me)] ->
        term_heard = claimed[OTHER(me)];
        if
        :: claimed[me] && RANK(term_heard, OTHER(me)) > RANK(claimed[me], me) ->
            lost = true;
            outranked = true
        :: else
        fi
    }
    /* Lease.round_trip: the holder has been quiet for too long, or so it seems from here. */
    :: atomic { !claimed[me] -> claimed[me] = term_heard + 1 }
    :: atomic { claimed[me] && !lost -> publish(CLAIM) }
    :: atomic {
        claimed[me] && !lost ->
        CHECK(a_loser_stays_silent, !outranked);
        publish(FRAMES)
    }
#ifdef LOSER_RESUMES
    :: atomic { lost -> lost = false }
#endif
    /* It closes, and releases the lease. */
    :: atomic { claimed[me] && !lost -> publish(RELEASE); break }
    /* It crashes. What it has published is still on its way. */
    :: break
    od
}

proctype gateway() {
    /* LeaseFollower: the claim that it follows, and whether that one's time has not run out. */
    byte followed = NOBODY, followed_term;
    bool in_time;
    mtype kind;
    bit sender, server;
    byte term;

#if defined(LAST_CLAIM_WINS)
#define OUTRANKED false
#elif defined(NO_TIE_BREAK)
#define OUTRANKED (term < followed_term)
#else
#define OUTRANKED (RANK(term, sender) < RANK(followed_term, followed))
#endif

#ifdef NO_FENCE
#define HOLDS(server) true
#else
#define HOLDS(server) (in_time && followed == (server))
#endif

end:
    do
    :: atomic {
        if
        :: redis[0] ? kind, sender, term
        :: redis[1] ? kind, sender, term
        fi;
        if
        :: kind == FRAMES && HOLDS(sender) -> observe_frames(sender)
        :: kind == FRAMES && !HOLDS(sender)
        :: kind != FRAMES ->
            if
            :: kind == CLAIM -> running[sender] = true
            :: else -> observe_end(sender)
            fi;
            /* LeaseFollower.hear */
            if
            :: in_time && sender != followed && OUTRANKED
            :: else -> followed = sender; followed_term = term; in_time = kind == CLAIM
            fi
        fi;
        kind = 0; sender = 0; term = 0
    }
    /* A train's frames go to the holder, and to nobody else. */
    :: atomic { in_time -> observe_frames(followed) }
    /* A lease runs out. */
    :: atomic {
        if
        :: running[0] -> server = 0
        :: running[1] -> server = 1
        fi;
        observe_end(server);
        in_time = in_time && followed != server;
        server = 0
    }
    /* The gateway crashes, and starts again knowing nothing. */
    :: atomic {
        followed = NOBODY; followed_term = 0; in_time = false;
        observe_end(0); observe_end(1)
    }
    od
}

init {
    atomic { run control_server(0); run control_server(1); run gateway() }
}
