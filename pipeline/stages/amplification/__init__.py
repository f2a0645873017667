"""The resolvent and growth stages: how much a flow, or a user's system, can amplify."""
