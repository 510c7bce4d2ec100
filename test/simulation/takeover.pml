/*
 * The fcntl driver's takeover protocol, as in locks/drivers/fcntl/: contender.ts, hold.ts and
 * standing.ts. Two hosts want the lock exclusively, and each reads or writes the disk in a step of
 * its own. Any number of ticks may pass between two steps, which stands for every stall, pause and
 * crash. The server may drop the kernel lock at any moment.
 *
 * Time has three values: 0, STOP, when the watchdog has stopped an owner whose proof is that old,
 * and FAILOVER. A stopped owner resumes after a good renewal, as with `onLoss: Pause`. `Kill` is
 * the runs in which it does not.
 *
 * Checked: two owners never run at once, and one never runs after a greater token has.
 * Each of NO_DOOR, NO_SILENCE and NO_RECHECK removes a step that this depends on.
 */

#define HOSTS 2
#ifndef ATTEMPTS
#define ATTEMPTS 2 /* in all: enough for a race, a release or a takeover */
#endif
#define SLOTS 3
#define GHOST SLOTS /* the witness is kept after the slots */
#define PLACES (SLOTS + 1)

#define STOP 1
#define FAILOVER 2
#define UNSEEN 3
#define NOBODY 255

mtype = { claiming, held, released };
typedef Slot { mtype state; byte grant; byte token };

Slot disk[PLACES];
byte door;
byte kernel = NOBODY;
byte attempts;

/* For how long a host has seen a place unchanged. Each write has a new beat, so it starts over. */
byte silence[HOSTS * PLACES] = UNSEEN;
/* The ages of a host's proof and of the renewal that it has under way. */
byte proofAge[HOSTS] = STOP;
byte renewalAge[HOSTS] = STOP;
bool running[HOSTS];
byte lastGrant, lastToken;

hidden byte i, recorded;

#define me _pid
#define isGrant(s) (disk[s].state == held || disk[s].state == released)
#define isOpen(s) ((disk[s].state == claiming && disk[s].token > recorded) || \
                   (disk[s].state == held && disk[s].token >= recorded))
#define isVacant(s) (!isOpen(s) && !(isGrant(s) && disk[s].token == recorded))
#define slotIsOurs (disk[slot].grant == grant && disk[slot].state != released)
#define mayLock (kernel == NOBODY || kernel == me)
#define isOvertaken (disk[0].token > token || disk[1].token > token || disk[2].token > token)
#ifdef NO_SILENCE
#define isSilent(s) true
#else
#define isSilent(s) (silence[me * PLACES + s] == FAILOVER)
#endif

inline write(place, newState) {
  d_step {
    disk[place].state = newState; disk[place].grant = grant; disk[place].token = token;
    silence[place] = UNSEEN; silence[PLACES + place] = UNSEEN
  }
}

inline watch(place) {
  if :: silence[me * PLACES + place] == UNSEEN -> silence[me * PLACES + place] = 0 :: else fi;
  isClear = isClear && isSilent(place)
}

/* Reads the record, and works out the standing. The witness was read a step earlier. */
inline look() {
  recorded = 0;
  for (i : 0 .. SLOTS - 1) {
    if :: isGrant(i) && disk[i].token > recorded -> recorded = disk[i].token :: else fi
  }
  isClear = true;
  vacant = 0;
  next = witnessed;
  for (i : 0 .. SLOTS - 1) {
    if :: isOpen(i) && disk[i].grant != grant -> watch(i) :: else fi;
    if :: isVacant(i) -> vacant = vacant | (1 << i) :: else fi;
    if :: disk[i].token > next -> next = disk[i].token :: else fi
  }
  next++;
  if :: isWitnessHeld && witnessed > recorded -> watch(GHOST) :: else fi;
  witnessed = 0; isWitnessHeld = false
}

inline readWitness() {
  d_step { witnessed = disk[GHOST].token; isWitnessHeld = disk[GHOST].state == held }
}

inline runIfProven() {
  if
  :: proofAge[me] < STOP ->
    assert(!running[1 - me]);
    assert(token > lastToken || grant == lastGrant);
    running[me] = true; lastToken = token; lastGrant = grant
  :: else
  fi
}

active [HOSTS] proctype host() {
  byte grant, token, slot, vacant, next, witnessed;
  bool isClear, isWitnessHeld;

probe:
  /* A probe only starts the count. Not acting on it lets in attempts with any stale view. */
end:
  if
  :: d_step {
      attempts < ATTEMPTS ->
      witnessed = disk[GHOST].token; isWitnessHeld = disk[GHOST].state == held;
      look(); vacant = 0; next = 0; isClear = false
    }
    goto probe
  :: d_step { attempts < ATTEMPTS && mayLock && (attempts > 0 || me == 0) -> kernel = me; attempts++; grant = attempts }
  fi;

  door = grant;
  readWitness();
  atomic {
    d_step { look(); token = next; next = 0 }
    /* Unused slots are all alike, so one for each attempt so far is choice enough. */
    if
    :: isClear && (vacant & 1) -> slot = 0
    :: isClear && (vacant & 2) && attempts > 1 -> slot = 1
    :: isClear && (vacant & 4) && attempts > 2 -> slot = 2
    :: else -> goto close
    fi;
    vacant = 0; proofAge[me] = 0
  }
  write(slot, claiming);
  readWitness();
  atomic {
    d_step { look(); vacant = 0; next = 0 }
#ifndef NO_DOOR
    isClear = isClear && door == grant;
#endif
    if :: isClear && disk[slot].grant == grant :: else -> goto close fi
  }
  write(slot, held);
  write(GHOST, held);
  d_step { runIfProven() }

  do
  :: renewalAge[me] = 0;
    atomic { if :: mayLock -> kernel = me :: else -> break fi }
    atomic { if :: slotIsOurs :: else -> break fi }
    write(slot, held);
#ifndef NO_RECHECK
    if
    :: proofAge[me] >= STOP -> atomic { if :: isOvertaken -> break :: else fi }
    :: else
    fi;
#endif
    atomic { proofAge[me] = renewalAge[me]; renewalAge[me] = STOP; runIfProven() }
  :: break
  od;

  /* The owner has ended, or the lock is lost and it is killed. */
  atomic { running[me] = false; proofAge[me] = STOP; renewalAge[me] = STOP }
  if :: disk[GHOST].grant == grant -> write(GHOST, released) :: else fi;
  if :: slotIsOurs -> write(slot, released) :: else fi;

close:
  atomic {
    if :: kernel == me -> kernel = NOBODY :: else fi;
    grant = 0; token = 0; slot = 0; vacant = 0; isClear = false; proofAge[me] = STOP
  }
  goto probe
}

/* The clock with both watchdogs, and the file server. */
active proctype world() {
  do
  :: d_step {
      for (i : 0 .. HOSTS - 1) { proofAge[i] = STOP; renewalAge[i] = STOP; running[i] = false }
      for (i : 0 .. HOSTS * PLACES - 1) { if :: silence[i] < FAILOVER -> silence[i]++ :: else fi }
      skip
    }
  :: kernel = NOBODY
  od
}
