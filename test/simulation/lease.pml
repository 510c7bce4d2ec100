/*
 * The lease driver's ballot, as in locks/drivers/lease/: ballot.ts, standing.ts and hold.ts. Two
 * hosts want the lease exclusively, each under one host id and a new generation for each attempt.
 * Every sector is read or written in a step of its own, and one write of the leader may land a
 * second time, at any later moment. Nobody dies: takeover.pml has the timing, which is the same.
 *
 * Checked: two owners never run at once, and each has a greater token than the last.
 * NO_PRECAUTIONS leaves sanlock's algorithm, whose token is the version. NO_TOKENS does not check
 * tokens, so that what is found then is two owners.
 */

#define HOSTS 2
#define ATTEMPTS 4 /* in all */
#define NOBODY 0

mtype = { balloting, withdrawn, held, released };

typedef Leader { byte version; byte owner; byte writer; bool isTaken };
/* An owner is named by its attempt, which stands for a host id and a generation. */
typedef Sector {
  byte version; byte ballot; byte acceptedIn; byte proposal;
  mtype state; byte attempt; byte bid; byte token; byte lastToken
};

Leader leader, late;
Sector sector[HOSTS];
/* The delta leases: the attempt under which each host id has joined. */
byte joined[HOSTS];
byte attempts, lastToken;
bool running[HOSTS];
bool mayBeLate = true, isLate;

#define me _pid
#define own sector[me]
#define other sector[1 - me]
#define max(a, b) ((a) > (b) -> (a) : (b))
#define recordedIn(s) (s.state == held || s.state == released -> s.token : s.lastToken)
#define recorded max(recordedIn(own), recordedIn(other))
#define isBeaten (other.version > version || (other.version == version && other.ballot > ballot))

#ifdef NO_PRECAUTIONS
#define isInTheWay false
#else
#define isInTheWay (other.state == held || other.bid > recorded)
#endif

inline writeLeader(newOwner, taken) {
  atomic {
    leader.version = version; leader.owner = newOwner; leader.writer = me; leader.isTaken = taken;
    if
    :: mayBeLate ->
      mayBeLate = false; isLate = true;
      late.version = version; late.owner = newOwner; late.writer = me; late.isTaken = taken
    :: skip
    fi
  }
}

inline checkLeader() {
#ifndef NO_PRECAUTIONS
  atomic { if :: leader.version >= version -> goto withdraw :: else fi }
#else
  skip
#endif
}

active [HOSTS] proctype host() {
  byte version, ballot, proposal, bid, owner;

end:
  atomic { attempts < ATTEMPTS -> attempts++; joined[me] = attempts }
  atomic { version = leader.version + 1; owner = (leader.isTaken -> leader.owner : NOBODY) }
  atomic {
#ifdef NO_PRECAUTIONS
    if :: owner != NOBODY && owner == joined[1 - me] -> goto leave :: else fi;
#else
    if
    :: isInTheWay || (other.state == balloting && other.lastToken >= recorded) -> goto leave
    :: else
    fi;
    version = max(version, max(own.version, other.version));
#endif
    ballot = max(own.ballot, other.ballot) / HOSTS * HOSTS + HOSTS + me;
    bid = recorded; owner = NOBODY
  }

  atomic {
#ifndef NO_PRECAUTIONS
    if :: own.version != version -> own.acceptedIn = 0; own.proposal = NOBODY :: else fi;
#else
    own.acceptedIn = 0; own.proposal = NOBODY;
#endif
    own.version = version; own.ballot = ballot;
    own.state = balloting; own.attempt = joined[me]; own.token = 0; own.lastToken = bid
  }
  checkLeader();
  atomic {
    if :: isBeaten || isInTheWay -> goto withdraw :: else fi;
    if
    :: other.version == version && other.acceptedIn > own.acceptedIn -> proposal = other.proposal
    :: else -> proposal = (own.acceptedIn > 0 -> own.proposal : joined[me])
    fi;
    bid = recorded + 1
  }

  atomic {
    own.acceptedIn = ballot; own.proposal = proposal; own.lastToken = bid - 1;
    own.bid = (proposal == joined[me] -> bid : 0)
  }
  checkLeader();
  atomic {
    if :: isBeaten || isInTheWay -> goto withdraw :: else fi;
#ifndef NO_PRECAUTIONS
    if :: own.bid > 0 && recorded >= own.bid -> goto withdraw :: else fi
#else
    bid = version
#endif
  }
  writeLeader(proposal, true);
  atomic { if :: proposal != joined[me] -> goto withdraw :: else fi }

  atomic {
    own.state = held; own.token = bid; own.bid = 0;
    assert(!running[1 - me]);
#ifndef NO_TOKENS
    assert(bid > lastToken);
#endif
    running[me] = true; lastToken = bid
  }
  atomic { running[me] = false; own.state = released }
  atomic { if :: leader.version != version || leader.writer != me -> goto leave :: else fi }
  writeLeader(proposal, false);
  goto leave;

withdraw:
  atomic { own.state = withdrawn; own.bid = 0 }
leave:
  atomic { joined[me] = NOBODY; version = 0; ballot = 0; proposal = 0; bid = 0; owner = 0 }
  goto end
}

active proctype disk() {
end:
  atomic {
    isLate -> isLate = false;
    leader.version = late.version; leader.owner = late.owner;
    leader.writer = late.writer; leader.isTaken = late.isTaken;
    late.version = 0; late.owner = 0; late.writer = 0; late.isTaken = false
  }
}
