/*
 * The take-over and the standby on one machine, as overlay/runtime/takeover/ runs them.
 *
 * One process serves a train. Two more each try to take over, at once or one from the other, and
 * a standby waits for the lock. Any of the four may be killed between any two steps. There is no
 * clock: a process may be slow at any step, and each time limit may pass at any moment.
 *
 * Each of these switches plants a fault:
 *   SAYS_GOODBYE        the old process seals a Goodbye as it exits
 *   SEALS_ON            the old process goes on sealing after its snapshot
 *   SEALS_EARLY         the new process seals before the commit
 *   READS_ON            its application goes on reading after the snapshot
 *   FORGETS_RECEIVED    the snapshot leaves out what has been received
 *   FORGETS_UNREAD      the snapshot leaves out what the application has yet to read
 *   SERVES_UNCOMMITTED  a new process that gets no commit serves all the same
 *   UNLOCKS_FIRST       the old process frees the lock, instead of passing it on
 *   CHILD_KEEPS_LOCK    a child of the first process inherits the lock
 *   NO_SHUTDOWN         a new process gives up without shutting its socket and looking again
 */

#define FIRST 0
#define STANDBY 3
#define PROCESSES 4
#define NOBODY 4
#define me _pid
#define BIT(number) (1 << (number))

#define COUNTERS 2  /* how many frames may be sealed under one key */
#define OLD_KEY 0   /* the session that is handed on */
#define NEW_KEY 1   /* the session that a standby makes with a handshake */

/* Spin names a property that fails by its variable, which is no part of the state. */
#define CHECK(property, condition) property = (condition); assert(property)
hidden byte no_counter_is_reused, nothing_is_delivered_twice, only_one_serves;
hidden byte somebody_serves, nothing_is_lost;

/* Each process's engine. Messages do not affect each other, so one stands for all. */
typedef Session { bit key; unsigned counter : 2; bool received, unread };
Session session[PROCESSES];

/* These have a bit for each process. */
byte alive = BIT(PROCESSES) - 1;
byte in_charge = BIT(FIRST);  /* Handovers.in_charge */
/* The kernel frees the lock with its last descriptor, and one that is on its way counts too. */
#ifdef CHILD_KEEPS_LOCK
byte has_lock = BIT(FIRST) | BIT(NOBODY);
#else
byte has_lock = BIT(FIRST);
#endif

/* Each new process's connection to a control socket, and what has been sent on it. */
typedef Connection { byte to = NOBODY; bool offer, ready, commit, shut };
Connection line[PROCESSES];

chan sigkill[PROCESSES] = [0] of { bit };

/* The train, and the network. A frame that was once sent may arrive again at any time. */
bit train_key = OLD_KEY;
bool sent[2];  /* whether the message was sent under each key */

/* The observer. */
byte sealed[2];      /* the counters that were used under each key */
bool delivered;
byte owner = FIRST;  /* who has the old session, or has been sent the commit for it */
bool owner_killed;

#define MAY_SEAL (session[me].counter < COUNTERS)
#define MAY_RECEIVE (sent[session[me].key] && !session[me].received)
#define MAY_READ session[me].unread
/* The two new processes are alike, so it loses nothing to let number 1 begin. */
#define MAY_ASK (me == 1 || (me == 2 && (line[1].to != NOBODY || line[1].shut)))
#define ASKS(new) (line[new].to == me && !line[new].offer)

inline seal() {
    CHECK(no_counter_is_reused, !(sealed[session[me].key] & BIT(session[me].counter)));
    sealed[session[me].key] = sealed[session[me].key] | BIT(session[me].counter);
    session[me].counter++
}

inline read() {
    CHECK(nothing_is_delivered_twice, !delivered);
    delivered = true;
    session[me].unread = false
}

inline take_charge() {
    CHECK(only_one_serves, !in_charge);
    in_charge = in_charge | BIT(me)
}

/* What the kernel does when a process ends, however it ends. */
inline end_process() {
    alive = alive & ~BIT(me);
    in_charge = in_charge & ~BIT(me);
    has_lock = has_lock & ~BIT(me);
    line[me].shut = true;
    line[me].to = NOBODY; line[me].offer = false; line[me].ready = false; line[me].commit = false;
    session[me].key = 0; session[me].counter = 0; session[me].received = 0; session[me].unread = 0;
    new = 0
}

active [PROCESSES] proctype node() {
    byte new;  /* the process that this one is handing over to */

    {
    if
    :: me == FIRST -> goto serve
    :: me == STANDBY -> goto stand_by
    /* predecessor.py. What it has found serving may have stopped before it answers. */
    :: atomic { MAY_ASK && (in_charge & ~BIT(2)) ->
        if
        :: in_charge & BIT(0) -> line[me].to = 0
        :: in_charge & BIT(1) -> line[me].to = 1
        :: in_charge & BIT(STANDBY) -> line[me].to = STANDBY
        fi
    }
    fi;
    if
    :: atomic { line[me].offer -> line[me].ready = true }
#ifdef SEALS_EARLY
    :: atomic { line[me].offer && MAY_SEAL -> seal(); line[me].ready = true }
#endif
    :: true -> goto exit  /* no offer came in time, or it cannot use this one */
    fi;
    if
    :: line[me].commit
    :: !line[me].commit ->  /* its time is up, or the old process has closed the connection */
#ifdef NO_SHUTDOWN
        goto exit
#else
        line[me].shut = true;
        if
        :: line[me].commit
#ifdef SERVES_UNCOMMITTED
        :: else
#else
        :: else -> goto exit
#endif
        fi
#endif
    fi;
    atomic { take_charge() }
    goto serve;

stand_by:
    /* standby.py. It starts with no session, and the train joins it as after any restart. */
    atomic { !has_lock -> has_lock = BIT(me) }
    atomic { take_charge(); session[me].key = NEW_KEY; train_key = NEW_KEY }

serve:
    do
    :: atomic { MAY_SEAL -> seal() }
    :: atomic { MAY_RECEIVE -> session[me].received = true; session[me].unread = true }
    :: atomic { MAY_READ -> read() }
    /* successor.py. The offer goes straight into the state that the new process will use. */
    :: atomic {
        if
        :: ASKS(1) -> new = 1
        :: ASKS(2) -> new = 2
        fi;
        line[new].offer = true;
        session[new].key = session[me].key;
        session[new].counter = session[me].counter;
#ifndef FORGETS_RECEIVED
        session[new].received = session[me].received;
#endif
#ifndef FORGETS_UNREAD
        session[new].unread = session[me].unread;
#endif
        break
    }
    od;
    do
#ifdef SEALS_ON
    :: atomic { MAY_SEAL -> seal() }
#endif
#ifdef READS_ON
    :: atomic { MAY_READ -> read() }
#endif
    :: atomic { line[new].ready -> in_charge = in_charge & ~BIT(me); break }
    /* Its time is up, or the new process has gone. */
    :: atomic { !line[new].ready -> new = 0; goto serve }
    od;
#ifdef UNLOCKS_FIRST
    has_lock = has_lock & ~BIT(me);
#endif
    /* The commit point. One system call sends the commit and the lock, or fails and sends neither. */
    if
    :: atomic {
        !line[new].shut ->
        line[new].commit = true;
        has_lock = has_lock | ((has_lock >> me & 1) << new);
        owner = (owner == me -> new : owner)
    }
    :: atomic { take_charge(); new = 0; goto serve }
    fi;
#ifdef SAYS_GOODBYE
    if
    :: atomic { MAY_SEAL -> seal() }
    :: else
    fi;
#endif

exit:
    atomic { end_process() }
    } unless {
        atomic { sigkill[me] ? _ -> owner_killed = owner_killed || owner == me; end_process() }
    }
}

/* After a handshake with a standby, the train does not send the message again. */
active proctype train() {
    sent[train_key] = true
}

active proctype killer() {
    do
    :: sigkill[0] ! 1
    :: sigkill[1] ! 1
    :: sigkill[2] ! 1
    :: sigkill[STANDBY] ! 1
    :: break
    od;

    /* The killing is over, and every process has done all that it can. */
    atomic {
        timeout ->
        CHECK(nothing_is_lost, owner_killed || (delivered && train_key == OLD_KEY));
        CHECK(somebody_serves, in_charge || !(alive & BIT(STANDBY)))
    }
}
